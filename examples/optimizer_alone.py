"""The optimizer without the radio: three schemes on one draw of the paper's channels."""

import numpy as np

import optimizer

rng = np.random.default_rng(0)
shape = (5, 20, 1)  # sensors, server antennas, sensor antennas
uplink, downlink = 1 + (rng.standard_normal((2, *shape)) + 1j * rng.standard_normal((2, *shape))) / np.sqrt(2)
problem = optimizer.Problem(uplink=uplink, downlink=downlink, efficiency=0.5, power_w=1.0, noise_w=1.0)

for scheme in ("eigenmode", "direct", "joint"):
    design = optimizer.solve(problem, scheme=scheme)
    bound = "none" if design.lower_bound is None else f"{design.lower_bound:.5f}"
    print(f"{scheme:10} mse {design.mse:.5f}   lower bound {bound}")
