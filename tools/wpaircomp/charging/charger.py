"""`Charger`: beams and DC readings from Python."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from os import PathLike
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from optimizer import OptimizerError, ProblemError
from radio.arguments import flag, whole
from radio.devices.meters import MeterError
from radio.devices.pluto import safety
from radio.errors import RadioError, SettingError
from radio.power.tones import MAX_TONES
from wpaircomp.charging.beam_bench import OwnMeters, open_beam_bench
from wpaircomp.charging.beam_keeper import BeamKeeper
from wpaircomp.errors import InputError, RunError
from wpaircomp.record.notice import Notice, worded
from wpaircomp.scenario.charging_bench import prepare_charging
from wpaircomp.scenario.loading import load_scenario
from wpaircomp.scenario.rectenna import Rectenna
from wpaircomp.scenario.rectennas import rectenna_names
from wpaircomp.scenario.schema import Scenario
from wpaircomp.wording import counted, for_python

log = logging.getLogger(__name__)

_Function = Callable[[], float]
_ROUNDING = 1 + 1e-6


class Charger:
    """A bench's array and its rectennas' meters. Use it in a `with` block, from one thread.

    `scenario` is a bench file, or a mapping of the same shape. Real radios need `transmit=True`.
    `meters` are functions of yours that return DC watts: a list with one for each rectenna, or a mapping
    from names. They take the place of the meters in the file, which then need name no rectenna.

    Opening comes up from low power, and refuses a bench that could harm a receiver. It is then silent until
    a beam is held. Any failure but a meter's closes it.
    """

    @for_python()
    def __init__(
        self,
        scenario: str | PathLike[str] | Mapping[str, Any] | None = None,
        *,
        backend: str | None = None,
        meters: Sequence[_Function] | Mapping[str, _Function] | None = None,
        transmit: bool = False,
        seed: int | None = None,
    ) -> None:
        self._stack, self._closed = ExitStack(), False
        self._notices: list[Notice] = []
        with self._call(opening=True):
            given, own = _with_own_meters(load_scenario(scenario, {"backend": backend, "seed": seed}), meters)
            plan = prepare_charging(given)
            for notice in plan.notes:
                self._note(notice)
            self._bench = self._stack.enter_context(open_beam_bench(plan, flag("transmit", transmit), own))
            safety.guard(self.close)
            self._keeper = BeamKeeper(self._bench, lambda stage, dc_w: None, self._note)
            self._has_schedule = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Silence the transmitters, and let go of the radios and the meters. It may be called twice."""
        with safety.uninterrupted():
            self._closed = True
            try:
                self._stack.close()
            finally:
                safety.release(self.close)

    @property
    def antennas(self) -> int:
        return self._bench.antennas

    @property
    def rectennas(self) -> list[str]:
        """Their names, in the order of the readings."""
        return list(self._bench.names)

    @property
    def radiated_w(self) -> float:
        """Of what is held. It is calculated from the transmitters' levels, and not measured."""
        return self._bench.radiated_w

    @property
    @for_python()
    def warnings(self) -> list[str]:
        return worded(self._notices, "warning")

    def hold(self, beam: ArrayLike, tones: int = 1) -> None:
        """Send the weights `beam` (N,) on that many tones, until the next call or `close`.

        A weight of modulus one, which is the most, is `server.power_dbm`. A rectenna with the channel g then
        receives `|gᵀ beam|²` of that. Each transmitter has an unknown phase, which is new at each opening.
        """
        with self._call():
            self._bench.hold_beam(self._checked(beam), whole("tones", tones, 1, MAX_TONES))
            self._has_schedule = False

    def read(self) -> np.ndarray:
        """The DC watts of each rectenna, (K,), from a reading that began after the beam had settled."""
        with self._call():
            return self._bench.read()

    def find_beams(self, readings: int | None = None) -> np.ndarray:
        """Search with so many readings, and return the best beam for each rectenna, (K, N).

        It then holds the schedule that gives the weakest rectenna the most, by `server.charging` and with
        `server.tones`. A rectenna that no beam woke gets equal weights, and a warning.
        """
        with self._call():
            self._has_schedule = False  # a search that fails leaves one of its probes on the air
            self._keeper.find(readings)
            self._has_schedule = True
            return self._keeper.search.beams

    def follow(self) -> None:
        """After `find_beams`: hold its schedule for a few seconds, and correct it for any drift."""
        with self._call():
            if not self._has_schedule:
                raise InputError("there is no schedule to follow: call find_beams() first")
            self._keeper.keep()

    def _checked(self, beam: ArrayLike) -> np.ndarray:
        try:
            weights = np.atleast_1d(np.asarray(beam, complex))
        except (TypeError, ValueError):
            raise InputError(f"beam must be an array of numbers, not {beam!r:.60}") from None
        if weights.shape != (self.antennas,):
            raise InputError(f"beam must have the shape ({self.antennas},), not {weights.shape}")
        if not (np.abs(weights) <= _ROUNDING).all():
            raise InputError(
                "each weight must be finite, with a modulus of at most one, which is server.power_dbm; the "
                f"largest is {np.abs(weights).max():.3g}"
            )
        return weights

    def _note(self, notice: Notice) -> None:
        self._notices.append(notice)
        if notice.kind.level == "warning":
            log.warning("%s", notice)

    @contextmanager
    def _call(self, opening: bool = False) -> Iterator[None]:
        if self._closed:
            raise RunError("the charger is closed. Open a new Charger")
        try:
            with for_python():
                yield
        except BaseException as error:
            refused = isinstance(error, InputError | SettingError | ProblemError)
            if opening or not (refused or isinstance(error, MeterError)):
                self.close()
            if isinstance(error, RadioError | OptimizerError):
                raise (InputError if refused else RunError)(str(error)) from error.__cause__
            raise


def _with_own_meters(
    scenario: Scenario, meters: Sequence[_Function] | Mapping[str, _Function] | None
) -> tuple[Scenario, OwnMeters]:
    """Names that the scenario lacks become rectennas of their own."""
    rectennas = scenario.bench.rectennas
    if meters is None:
        return scenario, {}
    if isinstance(meters, Sequence):
        rectennas = rectennas or [Rectenna()] * len(meters)
        if len(meters) != len(rectennas):
            raise InputError(
                f"meters has {counted(len(meters), 'function')} for {counted(len(rectennas), 'rectenna')}: "
                "give one for each, or a mapping from their names"
            )
        meters = dict(zip(rectenna_names(rectennas), meters, strict=True))
    if not isinstance(meters, Mapping) or not all(isinstance(name, str) and name for name in meters):
        raise InputError("meters must be a list of functions, or a mapping from names to functions")
    more = [Rectenna(name=name) for name in meters if name not in rectenna_names(rectennas)]
    return scenario.changed(bench={"rectennas": [*rectennas, *more]}), meters
