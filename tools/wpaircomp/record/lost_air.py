"""Air time in which a payload had to wait for the link or was cut short, and what to do about it."""

from collections import Counter
from collections.abc import Iterable

from radio.devices.device import OVERFLOW, UNDERFLOW
from radio.nodes.records import RoundResult
from radio.nodes.server.round_book import slow_host_remedy
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.testbed.hosting.loads import SURROUNDINGS, LoadMeter

_WORTH_A_WARNING = 0.01  # of the air
_BEHIND_THE_CLOCK = 1.1  # seconds for a second of air, beyond what a short run's measurement can err by
_LEAST_AIR_S = 1.0
_BUSY_MEDIUM = 0.8  # of a core, which a longer interval hardly lowers


class LostAir:
    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        self._lost: Counter[str] = Counter()
        self._used = 0

    def add(self, result: RoundResult) -> None:
        self._lost.update(result.lost_cycles)
        self._used += len(result.payloads) + len(result.repeated)

    @property
    def share(self) -> float:
        """Of the cycles in which there was work."""
        return self._lost.total() / max(self._lost.total() + self._used, 1)

    def warnings(self, incidents: Iterable[str], loads: LoadMeter) -> list[str]:
        """`incidents` are those of the server and of the sensors."""
        radio, interval_s = self._experiment.scenario.radio, self._experiment.settings.cycle_s
        slow_down = slow_host_remedy(self._experiment.settings)
        lines = []
        if self.share >= _WORTH_A_WARNING:
            ((cause, _),) = self._lost.most_common(1)
            remedy = "The summary's incidents say what the nodes had to recover from."
            late_host = any(OVERFLOW in text or UNDERFLOW in text for text in (*incidents, cause))
            if radio.real_time and late_host:
                remedy = f"A host did not keep up with its radio. {slow_down}"
            lines.append(f"{self.share:.0%} of the air time was lost, mostly because {cause}. {remedy}")
        clock_s, long_enough = loads.clock_s, self._used * interval_s >= _LEAST_AIR_S
        if max(loads.by_process.get(name, 0.0) for name in SURROUNDINGS) > _BUSY_MEDIUM:
            slow_down = (
                "The simulated radios work on every sample, so lower radio.sample_rate_hz or use fewer."
            )
        if radio.paced and radio.simulated and long_enough and clock_s and clock_s > _BEHIND_THE_CLOCK:
            lines.append(
                f"The paced simulation fell behind the clock, and took {clock_s:.1f} s for a second of air, "
                f"so the nodes had more time than real radios would give them. {slow_down}"
            )
        return lines
