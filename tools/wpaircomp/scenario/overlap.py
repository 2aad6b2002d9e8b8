"""Whether a scenario's rounds overlap, which they can only while its channels last."""

from wpaircomp.errors import InputError
from wpaircomp.files.channels import ChannelFile
from wpaircomp.scenario.schema import MAX_ROUNDS, Scenario
from wpaircomp.scenario.world import has_bench_timing


def rounds_overlap(scenario: Scenario, given: ChannelFile | None, rounds: int | None) -> bool:
    link = scenario.link
    lasts, redrawn_by = _channels_last(scenario, given, rounds or MAX_ROUNDS)
    if scenario.sensors.capacitance_f is not None:
        if redrawn_by or link.overlap is False:
            raise InputError(
                "sensors with capacitors stay in one room, and their payloads overlap, which "
                f"{redrawn_by or 'link.overlap'} "
                "rules out; for motion, set channel.doppler_hz or channel.trace_interval_s"
            )
        return True
    if link.overlap is None and rounds is None:  # a `Link` stays in one room
        return redrawn_by is None
    if link.overlap is None:
        # Live readings may wait for the last round's result.
        return lasts and not scenario.data.live
    if link.overlap and redrawn_by:
        raise InputError(
            f"link.overlap needs channels that last, but they are drawn anew because of {redrawn_by}; for "
            "motion, set channel.doppler_hz or channel.trace_interval_s"
        )
    return link.overlap


def _channels_last(scenario: Scenario, given: ChannelFile | None, rounds: int) -> tuple[bool, str | None]:
    """Whether they last through the run, and the setting that has them drawn anew, if one does."""
    coherence = scenario.channel.coherence_rounds
    moving = (
        scenario.channel.doppler_hz or scenario.channel.trace_interval_s or (given and given.trace_interval_s)
    )
    draws = None
    if given is not None:
        draws = len(given.uplink) if given.uplink.ndim == 4 else 1
    one_realisation = draws == 1 or (coherence or 0) > rounds
    if not scenario.radio.simulated or moving or one_realisation:
        return True, None
    if draws or coherence:
        return False, "channel.coherence_rounds" if coherence else "the channel file's realisations"
    # By default a simulation tries a new room in each round, but a bench stays where it is.
    return has_bench_timing(scenario), None
