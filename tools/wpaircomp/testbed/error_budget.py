"""Where a simulated run's error comes from, found by running it again with one imperfection at a time."""

from collections.abc import Callable
from typing import Any

from radio.sim.profiles import Impairments
from radio.units import db_to_ratio, ratio_to_db
from wpaircomp.errors import InputError
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.scenario.schema import ImpairmentSection, Scenario
from wpaircomp.wording import option

MOST_ROUNDS = 10

_SOURCES = {
    "timing": ("start_spread_s", "crystal_ppm"),
    "phase": (
        "phase_jitter_deg",
        "phase_drift_deg_per_s",
        "phase_wander_rad2_per_s",
        "frequency_wander_hz2_per_s",
        "frequency_ramp_hz_per_s",
    ),
    "leakage": ("dc_offset_dbfs", "iq_image_dbc", "tx_image_dbc", "rx_image_dbc", "uncalibrated_db"),
    "clipping": ("converter_bits",),
    "floors": ("tx_noise_dbm_per_hz", "rx_floor_dbfs"),
    "filters": ("filters",),
    "motion": (),
}
_STILL_HZ = 1e-9  # keeps the moving channel as it starts, where zero would draw it anew for each round


def check_possible(experiment: Experiment) -> None:
    if experiment.scenario.data.live:
        raise InputError("an error budget sends the same readings several times, so they cannot be live")
    if not experiment.scenario.radio.kind.has_samples:
        raise InputError(
            f"the model back end cannot honour {option('--budget')}, for it has no imperfections "
            f"to leave out one at a time. Leave that out, or use {option('--backend', 'loopback')}"
        )
    if not experiment.simulated:
        raise InputError("an error budget needs a simulation, which can leave one imperfection out at a time")


def error_budget(
    experiment: Experiment, measure: Callable[[Scenario], dict[str, Any]]
) -> dict[str, float | None]:
    """Each source's error power in dB, as `nmse_db` is; None if it is too small to see.

    `measure` runs a scenario and gives its summary. All runs share a seed, so their fading and noise.
    """
    actual, perfect = experiment.world.impairments, Impairments()
    scenario, settings = experiment.scenario, experiment.settings
    link = {"repeats": 0, "clocks": "free" if settings.crystal_tolerance else "shared"}
    link |= settings.model_dump(include={"control_time_s", "solve_time_s", "max_stream_offset_s"})
    moves = experiment.world.channels.grid_s is not None
    slowed = {"trace_interval_s": 1 / _STILL_HZ} if scenario.channel.file else {"doppler_hz": _STILL_HZ}
    still = slowed if moves else {}

    def run(*sources: str) -> list[float]:
        absent = [key for source, keys in _SOURCES.items() if source not in sources for key in keys]
        figures = actual.model_dump() | {key: getattr(perfect, key) for key in absent}
        variant = scenario.changed(
            rounds=min(settings.rounds or MOST_ROUNDS, MOST_ROUNDS),
            duration_s=None,
            faults=[],
            taps=[],
            impairments=ImpairmentSection(profile=scenario.impairments.profile, **figures),
            channel={} if "motion" in sources else still,
            link=link,
            radio={"backend": "loopback", "paced": False, "record": False},
        )
        summary = measure(variant)
        figures_db = summary["nmse_with_failed_rounds_db"], summary["ideal_nmse_db"]
        return [0.0 if figure is None else db_to_ratio(figure) for figure in figures_db]

    base, noise = run()
    powers = {"noise": noise, "estimation": base - noise}
    for source, keys in _SOURCES.items():
        present = any(getattr(actual, key) != getattr(perfect, key) for key in keys)
        powers[source] = run(source)[0] - base if present or (not keys and moves) else 0.0
    total = run(*_SOURCES)[0]
    powers["together"] = total - sum(max(power, 0.0) for power in powers.values())
    powers["total"] = total
    return {
        name: round(ratio_to_db(power), 1) if power > 0.01 * base else None for name, power in powers.items()
    }
