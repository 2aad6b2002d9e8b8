"""When the set-up is over: every sensor that is present has been heard, or has had time enough."""

from radio.aircomp.settings import LinkSettings
from radio.errors import DeadlineError
from radio.nodes.latency import advise_latency
from radio.nodes.server.round_book import RoundBook
from radio.nodes.server.sensor_sounding import Roster
from radio.phy import sync

_SPARE_EXCHANGES = 12  # for a sensor that must restart its streams and be ranged again, twice over


class SetUp:
    def __init__(self, settings: LinkSettings) -> None:
        self.running = True
        self._settings = settings
        self._heard: set[int] = set()
        self._deadline: int | None = None
        self._ending = False
        self._gain_set_cycle = 0
        self._peak_w = 0.0

    def _deadline_from(self, cycle: int) -> int:
        settings = self._settings
        if self._deadline is None:
            exchanges = _SPARE_EXCHANGES + 3 * (settings.sensors // sync.BURSTS_AT_ONCE)
            self._deadline = max(settings.first_round_cycle, cycle - 1) + exchanges * settings.exchange_cycles
        return self._deadline

    def wants_design(self, cycle: int, roster: Roster, present: list[int]) -> bool:
        """Whether it lacks only a trial design, after the sounding that `roster` has taken in."""
        settings = self._settings
        self._heard |= set(roster.estimates)
        everyone = self._heard >= set(present) or cycle >= self._deadline_from(cycle)
        due = cycle + 1 + settings.priming_cycles >= settings.first_round_cycle
        self._ending |= bool(roster.estimates) and due and everyone and len(self._heard) >= settings.quorum
        return self._ending

    def hear(self, peak_w: float) -> None:
        self._peak_w = max(self._peak_w, peak_w)

    def close_cycle(self, cycle: int, roster: Roster, book: RoundBook, designed: bool) -> float | None:
        """The peak power heard since the receive gain was last set, if it is time to do that again."""
        if self._ending and designed:
            self.running = False
            book.incidents.clear()
        else:
            self.check_deadline(cycle, roster, book)
            # A new gain takes most of an exchange to settle, and then it must be given something to hear.
            settings = self._settings
            wait = 2 * settings.exchange_cycles if settings.timetable.overlapping else 1
            if self._ending or not self._peak_w or cycle < self._gain_set_cycle + wait:
                return None
        self._gain_set_cycle, peak_w, self._peak_w = cycle, self._peak_w, 0.0
        return peak_w

    def check_deadline(self, cycle: int, roster: Roster, book: RoundBook) -> None:
        settings = self._settings
        overdue = cycle - self._deadline_from(cycle) - settings.priming_cycles - self._ending
        if self._ending and roster.estimates:
            if overdue * settings.timetable.length > settings.timeout_s * settings.sample_rate_hz:
                raise DeadlineError(f"it waited {settings.timeout_s:g} s for the solver's first design")
            return
        if overdue <= 0:
            return
        problems = [
            f"{name}: {roster.problems[sensor]}"
            for sensor, name in enumerate(self._settings.sensor_names)
            if sensor not in roster.estimates
        ]
        remedy = (
            "Check their levels, move any that stands in a fade, or set link.quorum to begin without them"
        )
        if book.late_host:
            remedy = f"A host was late: {advise_latency(settings)}. If it is USB that is too slow, "
            remedy += "`wpaircomp doctor` looks for settings that hold"
        elif book.incidents:
            remedy += f". If a host may have been late, {advise_latency(settings)}"
        causes = "; ".join(book.incidents + problems)
        raise DeadlineError(f"it waited {cycle} cycles for its sensors. {causes}. {remedy}")
