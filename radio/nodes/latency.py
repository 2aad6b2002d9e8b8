"""The one rule for the host latency that is advised: three times the host's longest pause."""

import math
from typing import NamedTuple

from radio.aircomp.settings import MAX_CYCLE_SAMPLES, MOST_BLOCKS_A_LATENCY, LinkSettings

_OVER_PAUSE = 3  # a pause takes twice as long on a shared core, and some blocks are under way
_FATAL_SHARE = 2 / 3  # of the latency: with those blocks under way, a pause that long loses samples
_LEAST_MS, _MOST_MS = 40, 500  # the least that is worth advising, and the most that a scenario may have
_STEP_MS = 10
_SLOWER, _LONGEST_INTERVAL_S = 3, 10.0  # an interval that only just fits would not outlast the next hiccup


class LatencyAdvice(NamedTuple):
    latency_s: float | None
    """None if the link can have no longer one."""
    why: str

    def __str__(self) -> str:
        if self.latency_s is None:
            return f"lower radio.sample_rate_hz, because {self.why}"
        return f"set impairments.host_latency_s = {self.latency_s:g}, which {self.why}"


def pause_needs_longer_latency(settings: LinkSettings, pause_s: float) -> bool:
    return _OVER_PAUSE * pause_s > settings.host_latency_s


def advise_latency(
    settings: LinkSettings, pause_s: float | None = None, least_s: float = 0.0
) -> LatencyAdvice:
    """For a host that pauses for `pause_s`, or else for one that has lost samples at the present latency.

    `least_s` is a latency under which the streams are known not to hold.
    """
    why = "is three times the host's longest pause"
    if pause_s is None:
        pause_s = _FATAL_SHARE * settings.host_latency_s
        why = "lets the host pause at least twice as long as now"
    if least_s > _OVER_PAUSE * pause_s:
        why = "is the least that was measured to be safe"
    needed_s = max(_OVER_PAUSE * pause_s, least_s)
    wanted_ms = max(_STEP_MS * math.ceil(1e3 * needed_s / _STEP_MS - 1e-6), _LEAST_MS)
    limit = "a scenario allows"
    for latency_ms in range(min(wanted_ms, _MOST_MS), math.floor(1e3 * settings.host_latency_s), -_STEP_MS):
        if not (obstacle := _obstacle(settings.model_copy(update={"host_latency_s": latency_ms / 1e3}))):
            capped = f"is the longest that {limit}"
            return LatencyAdvice(latency_ms / 1e3, why if latency_ms == wanted_ms else capped)
        limit = obstacle
    return LatencyAdvice(None, f"the host latency is already the longest that {limit}")


def _obstacle(settings: LinkSettings) -> str | None:
    """The limit that its latency is past, if any."""
    if settings.over_usb and settings.host_latency_s > MOST_BLOCKS_A_LATENCY * settings.max_stream_offset_s:
        return "lets the streams start within link.max_stream_offset_s"
    return "keeps a round's samples within the limit" if settings.queued_samples > MAX_CYCLE_SAMPLES else None


def slow_host_remedy(settings: LinkSettings) -> str:
    """A longer interval lowers the mean load, and a longer latency outlasts the work on one payload."""
    interval_s = float(f"{min(_SLOWER * settings.cycle_s, _LONGEST_INTERVAL_S):.2g}")
    advice = advise_latency(settings.model_copy(update={"least_interval_s": interval_s}))
    return (
        f"Set link.round_interval_s to {interval_s:g}, and {advice}. Or close other programs; "
        "`wpaircomp doctor` shows what this host can hold."
    )
