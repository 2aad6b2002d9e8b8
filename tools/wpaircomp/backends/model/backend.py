"""The link on symbols alone. It refuses what it cannot honour, and never runs as if that held."""

import math
from collections.abc import Iterator

from radio.sim.profiles import Impairments
from wpaircomp.backends.model.link import LinkModel
from wpaircomp.backends.model.sleeping_link import SleepingLinkModel
from wpaircomp.errors import InputError
from wpaircomp.record.notice import Notice, assumed, ignored
from wpaircomp.scenario.bench import Bench
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.scenario.schema import Scenario, Server
from wpaircomp.testbed.nodes import Startable, Starter
from wpaircomp.wording import option

MODEL_PROFILES = ("ideal", "free-running")
_NOTE = (
    "This is a model of the link, on symbols alone. It has the design, the channels and their estimates, "
    "noise and the profile's oscillators, but no waveforms, synchronisation, clipping, leakage or images."
)
_MODELLED = {
    *("crystal_ppm", "phase_wander_rad2_per_s", "frequency_wander_hz2_per_s", "frequency_ramp_hz_per_s"),
    *("phase_jitter_deg", "jitter_bandwidth_hz", "converter_bits", "host_latency_s"),
}


class Model(Startable):
    has_samples = False

    def impairments(self, scenario: Scenario) -> set[str]:
        """The server's gain errors count for charging alone."""
        return _MODELLED if scenario.sensors.capacitance_f is None else {*_MODELLED, "chain_gain_db"}

    def accept(self, scenario: Scenario) -> Scenario:
        """The default profile gives way, so that nothing that is stored claims its impairments."""
        if refused := list(_beyond_the_model(scenario, self.impairments(scenario))):
            causes = "; ".join(f"{key}, for it has no {lacks}" for key, lacks in refused)
            remedy = f"Leave {'them' if refused[1:] else 'that'} out"
            if [key for key, _ in refused] == ["impairments.profile"]:
                remedy = "Use " + " or ".join(option("--profile", name) for name in MODEL_PROFILES)
            remedy += f", or use {option('--backend', 'loopback')}"
            raise InputError(f"the model back end cannot honour {causes}. {remedy}")
        if scenario.impairments.profile in MODEL_PROFILES:
            return scenario
        return scenario.changed(impairments={"profile": MODEL_PROFILES[0]})

    def notices(self, scenario: Scenario) -> Iterator[Notice]:
        yield assumed(_NOTE)
        for key, is_set, lacks in (
            ("sensors.per_process", scenario.sensors.per_process, "processes"),
            ("server.coupling_db", scenario.server.coupling_db != Server().coupling_db, "array to align"),
            ("impairments.start_spread_s", scenario.impairments.start_spread_s, "streams"),
        ):
            if is_set:
                yield ignored(f"{key} has no effect on the model, which has no {lacks}.")

    def starter(self, experiment: Experiment, transmit: bool) -> Starter:
        return SleepingLinkModel if experiment.settings.sleep else LinkModel


def _beyond_the_model(scenario: Scenario, modelled: set[str]) -> Iterator[tuple[str, str]]:
    """Each key at fault, and what the model lacks for it. A stored scenario spells its defaults out."""
    radio, channel, link = scenario.radio, scenario.channel, scenario.link
    perfect = Impairments().model_dump()
    for key, value in scenario.impairments.model_dump(
        exclude_unset=True, exclude={*modelled, "start_spread_s"}
    ).items():
        if value not in (MODEL_PROFILES if key == "profile" else [perfect[key], -math.inf]):
            yield f"impairments.{key}", "impairments but the oscillators' and the converters'"
    asked = (
        ("[[faults]]", scenario.faults, "streams or messages to disturb"),
        ("[[taps]]", scenario.taps, "samples"),
        ("[bench]", scenario.bench != Bench(), "radios"),
        ("radio.record", radio.record, "samples"),
        ("radio.paced", radio.paced, "streams to pace"),
        ("channel.delay_spread_s", channel.delay_spread_s, "echoes"),
        ("link.timing_advance", not link.timing_advance, "timing errors"),
    )
    yield from ((key, lacks) for key, used, lacks in asked if used)
