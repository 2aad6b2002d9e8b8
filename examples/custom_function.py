"""A function of your own: the harmonic mean of the light in the greenhouse."""

from pathlib import Path

import wpaircomp

harmonic_mean = wpaircomp.Function(
    "harmonic mean",
    pre=lambda readings, sensor: 1 / readings,
    post=lambda totals, counts: counts / totals,
)

run = wpaircomp.run(
    {"data": {"quantities": {"light_lux": {"range": [100, 100_000]}}}},
    data=Path(__file__).with_name("greenhouse.csv"),
    function={"light_lux": harmonic_mean},
    packing="real",
)
for time, row in zip(run.times, run.values, strict=True):
    print(time, f"{row[run.quantities.index('light_lux')]:.0f} lux")
