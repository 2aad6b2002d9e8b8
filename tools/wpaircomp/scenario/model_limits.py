"""What the `model` back end cannot honour. It refuses those settings, and never runs as if they held."""

from collections.abc import Iterator

from radio.sim.profiles import Impairments
from wpaircomp.errors import InputError
from wpaircomp.files.channels import ChannelFile
from wpaircomp.scenario.bench import Bench
from wpaircomp.scenario.schema import Scenario, Server

MODEL_PROFILE = "ideal"
MODEL_NOTE = (
    "This is a model of the link, on symbols alone: it has the design, the channel estimates' errors and "
    "thermal noise, but no waveforms, synchronisation or radio impairments."
)


def check_model(scenario: Scenario, given: ChannelFile | None) -> None:
    """Names every key at fault at once."""
    if refused := list(_beyond_the_model(scenario, given)):
        causes = "; ".join(f"{key}, for it has no {lacks}" for key, lacks in refused)
        remedy = f"Leave {'them' if refused[1:] else 'that'} out"
        if [key for key, _ in refused] == ["impairments.profile"]:
            remedy = f"Use --profile {MODEL_PROFILE}"
        raise InputError(f"the model back end cannot honour {causes}. {remedy}, or use --backend loopback")


def with_model_profile(scenario: Scenario) -> Scenario:
    """The default profile gives way, so that nothing that is stored claims its impairments."""
    impairments = scenario.impairments.model_copy(update={"profile": MODEL_PROFILE})
    return scenario.model_copy(update={"impairments": impairments})


def _beyond_the_model(scenario: Scenario, given: ChannelFile | None) -> Iterator[tuple[str, str]]:
    """Each key at fault, and what the model lacks for it. A stored scenario spells its defaults out."""
    radio, channel, link = scenario.radio, scenario.channel, scenario.link
    # The hosts' latency only lengthens the timetable, which the model keeps.
    chosen = scenario.impairments.model_dump(exclude_unset=True, exclude={"host_latency_s"})
    perfect = Impairments().model_dump() | {"profile": MODEL_PROFILE}
    for key, value in chosen.items():
        if value != perfect[key]:
            yield f"impairments.{key}", "radio impairments"
    asked = (
        ("[[faults]]", scenario.faults, "streams or messages to disturb"),
        ("[[taps]]", scenario.taps, "samples"),
        ("[bench]", scenario.bench != Bench(), "radios"),
        ("radio.record", radio.record, "samples"),
        ("radio.paced", radio.paced, "streams to pace"),
        ("server.coupling_db", scenario.server.coupling_db != Server().coupling_db, "array to align"),
        ("channel.delay_spread_s", channel.delay_spread_s, "echoes"),
        ("channel.doppler_hz", channel.doppler_hz, "motion"),
        ("channel.trace_interval_s", channel.trace_interval_s, "motion"),
        ("the trace_interval_s in channel.file", given and given.trace_interval_s, "motion"),
        ("link.clocks", link.clocks == "free", "clocks"),
        ("link.timing_advance", not link.timing_advance, "timing errors"),
    )
    yield from ((key, lacks) for key, used, lacks in asked if used)
