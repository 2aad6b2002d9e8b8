"""A function of your own: the share of the greenhouse's probes that are above 20 degrees."""

from pathlib import Path

import wpaircomp

share_warm = wpaircomp.Function(
    "share above 20",
    pre=lambda readings, sensor: readings > 20,
    post=lambda totals, counts: totals / counts,
)

run = wpaircomp.run(data=Path(__file__).with_name("greenhouse.csv"), function={"temperature_c": share_warm})
for time, share in zip(run.times, run.values[:, run.quantities.index("temperature_c")], strict=True):
    print(f"{time} {share:z.2f}")
