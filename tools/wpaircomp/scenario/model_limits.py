"""What the `model` back end cannot honour. It refuses those settings, and never runs as if they held."""

from collections.abc import Iterator

from radio.sim.profiles import Impairments
from wpaircomp.errors import InputError
from wpaircomp.scenario.bench import Bench
from wpaircomp.scenario.schema import Scenario, Server

MODEL_PROFILES = ("ideal", "free-running")
MODEL_NOTE = (
    "This is a model of the link, on symbols alone. It has the design, the channels and their estimates, "
    "noise and the profile's oscillators, but no waveforms, synchronisation, clipping, leakage or images."
)
_MODELLED = {
    *("crystal_ppm", "phase_wander_rad2_per_s", "frequency_wander_hz2_per_s"),
    *("phase_jitter_deg", "jitter_bandwidth_hz", "converter_bits", "host_latency_s"),
}


def check_model(scenario: Scenario) -> None:
    """Names every key at fault at once."""
    if refused := list(_beyond_the_model(scenario)):
        causes = "; ".join(f"{key}, for it has no {lacks}" for key, lacks in refused)
        remedy = f"Leave {'them' if refused[1:] else 'that'} out"
        if [key for key, _ in refused] == ["impairments.profile"]:
            remedy = "Use " + " or ".join(f"--profile {name}" for name in MODEL_PROFILES)
        raise InputError(f"the model back end cannot honour {causes}. {remedy}, or use --backend loopback")


def with_model_profile(scenario: Scenario) -> Scenario:
    """The default profile gives way, so that nothing that is stored claims its impairments."""
    if scenario.impairments.profile in MODEL_PROFILES:
        return scenario
    impairments = scenario.impairments.model_copy(update={"profile": MODEL_PROFILES[0]})
    return scenario.model_copy(update={"impairments": impairments})


def modelled(impairments: Impairments) -> Impairments:
    """With perfect radios in all that the model lacks."""
    return Impairments(**impairments.model_dump(include=_MODELLED))


def _beyond_the_model(scenario: Scenario) -> Iterator[tuple[str, str]]:
    """Each key at fault, and what the model lacks for it. A stored scenario spells its defaults out."""
    radio, channel, link = scenario.radio, scenario.channel, scenario.link
    perfect = Impairments().model_dump()
    for key, value in scenario.impairments.model_dump(exclude_unset=True, exclude=_MODELLED).items():
        if value not in (MODEL_PROFILES if key == "profile" else [perfect[key]]):
            yield f"impairments.{key}", "impairments but the oscillators' and the converters'"
    asked = (
        ("[[faults]]", scenario.faults, "streams or messages to disturb"),
        ("[[taps]]", scenario.taps, "samples"),
        ("[bench]", scenario.bench != Bench(), "radios"),
        ("radio.record", radio.record, "samples"),
        ("radio.paced", radio.paced, "streams to pace"),
        ("server.coupling_db", scenario.server.coupling_db != Server().coupling_db, "array to align"),
        ("channel.delay_spread_s", channel.delay_spread_s, "echoes"),
        ("link.timing_advance", not link.timing_advance, "timing errors"),
    )
    yield from ((key, lacks) for key, used, lacks in asked if used)
