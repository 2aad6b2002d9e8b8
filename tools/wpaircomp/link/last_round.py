"""The channel estimates and the design of a call's last round, as a `Result` gives them."""

from typing import Any

import numpy as np

from optimizer import Design
from optimizer.design import ALL_BEAMS, FIXED_BUDGET
from radio.nodes.records import RoundResult
from wpaircomp.scenario.experiment import Experiment


def describe_last(experiment: Experiment, last: RoundResult | None) -> dict[str, Any]:
    """`last` is the last that had a payload."""
    settings = experiment.settings
    shape = settings.sensors, settings.server_antennas, settings.sensor_antennas
    estimates = {way: np.full(shape, np.nan, complex) for way in ("uplink", "downlink")}
    if last is None:
        return {**estimates, "design": None}
    for sensor, state in enumerate(last.states):
        if state.uplink is not None:
            estimates["uplink"][sensor], estimates["downlink"][sensor] = state.uplink, state.downlink
    first, sent = last.payloads[0], last.payloads[0].design

    def for_all(scheduled: np.ndarray) -> np.ndarray:
        every = np.zeros((settings.sensors, *scheduled.shape[1:]), complex)
        every[list(first.scheduled)] = scheduled
        return every

    design = Design(
        sent.aggregator,
        for_all(sent.precoders if first.weights is None else sent.precoders @ first.weights[:, 0]),
        sent.energy_beams,
        sent.powers_w,
        for_all(sent.energy_combiners),
        sent.mse,
        scheme=experiment.scenario.link.own_scheme or settings.scheme,
        energy_model=FIXED_BUDGET if settings.battery_power_w else ALL_BEAMS,
    )
    return {**estimates, "design": design}
