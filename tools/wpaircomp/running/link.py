"""`wpaircomp.Link`: computing over the air from an ordinary loop."""

import weakref
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import TracebackType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optimizer import Design
from optimizer.design import ALL_BEAMS, FIXED_BUDGET
from optimizer.own_scheme import OwnScheme
from radio.compute.functions import Function
from radio.compute.scaling import Quantity
from radio.errors import SettingError
from radio.nodes.records import RoundResult
from wpaircomp.errors import InputError
from wpaircomp.files.tables import Table
from wpaircomp.processes.round_assembly import Round
from wpaircomp.running.api import File
from wpaircomp.running.array_rounds import ArrayRounds
from wpaircomp.running.open_link import OpenLink
from wpaircomp.scenario.loading import load_scenario
from wpaircomp.scenario.quantities import choose_quantities
from wpaircomp.scenario.schema import Computation
from wpaircomp.scenario.schemes import split_scheme
from wpaircomp.scoring.totals import hints_for, is_mostly_correctable

MAX_NUMBERS = 2**27
"""In one computation, over all sensors. They take a gigabyte, and are held a few times over."""

_SIDE_INFORMATION = (
    "The range and the level were taken from the readings. That is side information, which real sensors "
    "would have to agree on first; give `range` to do without it."
)


@dataclass(frozen=True, eq=False)
class Result:
    """What `Link.compute` gives. The first three arrays have the shape of one sensor's readings.

    Attributes:
        values: NaN where a value could not be computed.
        errors: Their standard errors, as the server estimated them.
        contributors: The number of sensors in each value, as counted over the air.
        range: The `(low, high)` that the readings were scaled by.
        rounds: How many rounds it took.
        payloads: How many payloads went on the air for them, with passes, groups and repeats.
        failed_rounds: How many of those failed, even when repeated.
        uplink, downlink: The server's channel estimates in the last round, (K, N, M). They include the
            radios' own gains and phases, and are NaN for a sensor that was not in step.
        design: As it went on the air in the first payload of the last round that had one. A sensor that was
            not in that payload has zeros.
        notes: What was assumed, and what would make the values better, in sentences.
        warnings: Whatever makes the values other than the function of all the readings.
    """

    values: np.ndarray
    errors: np.ndarray
    contributors: np.ndarray
    range: tuple[float, float]
    rounds: int
    failed_rounds: int
    uplink: np.ndarray
    downlink: np.ndarray
    design: Design | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    payloads: int = 0


class Link:
    """A link that is opened once, and then computes on arrays. The arguments are those of `run`.

    Use it in a `with` statement, or call `close`. It also closes if a node fails, if its rounds are
    interrupted, when nothing refers to it any more, and when Python exits.

    Raises:
        InputError: Before anything has started, if a file or an argument cannot be used.
        RunError: If a node fails.
    """

    def __init__(
        self,
        scenario: File | Mapping[str, Any] | None = None,
        *,
        function: str | Function | None = None,
        out: File | None = None,
        overwrite: bool = False,
        seed: int | None = None,
        sensors: int | None = None,
        antennas: int | None = None,
        sensor_antennas: int | None = None,
        streams: int | None = None,
        scheme: str | OwnScheme | None = None,
        profile: str | None = None,
        packing: str | None = None,
        passes: int | None = None,
        group_size: int | None = None,
        channels: File | None = None,
        backend: str | None = None,
        transmit: bool = False,
        paced: bool | None = None,
        record: bool | None = None,
    ) -> None:
        scheme, own_scheme = split_scheme(scheme)
        flags = {
            "function": function if isinstance(function, str) else None,
            "seed": seed,
            "sensors": sensors,
            "antennas": antennas,
            "sensor_antennas": sensor_antennas,
            "streams": streams,
            "scheme": scheme,
            "profile": profile,
            "packing": packing,
            "passes": passes,
            "group_size": group_size,
            "channels": channels,
            "backend": backend,
            "paced": paced,
            "record": record,
        }
        loaded = load_scenario(scenario, flags)
        if loaded.data.files:
            raise InputError("a Link takes its readings from `compute`: remove data.file, or use `run`")
        if loaded.data.quantities:
            raise InputError("a Link has no named quantities: move the keys of [data.quantities] to [data]")
        self._function = function
        self._defaults = loaded.data.model_dump(include=set(Computation.model_fields), exclude_unset=True)
        self._link = OpenLink(loaded, own_scheme, None if out is None else Path(out), overwrite, transmit)
        self._settings = self._link.experiment.settings
        weakref.finalize(self, self._link.close)

    @property
    def sensors(self) -> int:
        """K, the length of the first axis of the readings."""
        return self._settings.sensors

    @property
    def summary(self) -> dict[str, Any]:
        """As a run's summary.json, over all the rounds so far. Its errors are those of the sums as sent."""
        return self._link.summary()

    def compute(
        self,
        readings: ArrayLike,
        function: str | Function | None = None,
        range: Sequence[float] | None = None,
        *,
        weights: ArrayLike | None = None,
        exponents: ArrayLike | None = None,
        resolution: float | None = None,
    ) -> Result:
        """Compute a function across the sensors, for every entry of their arrays.

        Args:
            readings: (K, ...), real, with NaN where a reading is missing.
            function: A name, or a `Function` of your own. The default is the scenario's, which is "mean".
            range: `(low, high)`. A reading outside it is left out. Without one here or in the scenario,
                it is taken from the readings, which is side information.
            weights, exponents, resolution: As the scenario's keys of those names.

        Raises:
            InputError: If an argument cannot be used. The link stays open.
            RunError: If a node fails, or the link is closed.
        """
        array = self._checked(readings)
        flat = array.reshape(self.sensors, -1)
        keys = {"range": range, "weights": weights, "exponents": exponents, "resolution": resolution}
        notes = list(self._link.experiment.notes)
        quantity, derived = self._quantity(flat, function, keys, notes)
        self._check_size(flat.size * quantity.width)
        log = _RoundLog(self._settings.sensor_names)

        def take(place: int, known: Round) -> None:
            rounds.take(place, known.result)
            log.add(known)

        try:
            rounds = ArrayRounds(quantity, flat, self._settings.values, fit_levels=derived)
            self._link.send(rounds.payload, rounds.rounds, take)
        except SettingError as error:  # from a user's own function
            raise InputError(str(error)) from None
        self._link.count_values(int(np.count_nonzero(~np.isnan(rounds.values))))
        notes += hints_for(self._settings, log.correctable, rounds.rounds, "`passes`")
        shape = array.shape[1:]
        return Result(
            values=rounds.values.reshape(shape),
            errors=rounds.errors.reshape(shape),
            contributors=rounds.contributors.reshape(shape),
            range=(quantity.scaling.low, quantity.scaling.high),
            rounds=rounds.rounds,
            failed_rounds=log.failures.total(),
            uplink=self._estimates(log.last, "uplink"),
            downlink=self._estimates(log.last, "downlink"),
            design=self._design(log.last),
            notes=tuple(notes),
            warnings=log.warnings(rounds),
            payloads=log.payloads,
        )

    def close(self) -> None:
        """Silence the transmitters and end the nodes. Closing twice does no harm."""
        self._link.close()

    def __enter__(self) -> "Link":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._link.close(error)

    def _checked(self, readings: ArrayLike) -> np.ndarray:
        try:
            self._check_size(readings.size if isinstance(readings, np.ndarray) else 0)  # before any copy
            array: Any = np.ma.asarray(readings)
            if np.iscomplexobj(array):
                raise TypeError("for complex ones, send the real and the imaginary parts side by side")
            if array.dtype.kind in "mMSU":
                raise TypeError(f"these are {array.dtype}")
            self._check_size(array.size)
            array = np.asarray(array.astype(float).filled(np.nan))
        except InputError:
            raise
        except (TypeError, ValueError, OverflowError, RuntimeError) as error:
            raise InputError(
                f"readings must be real numbers, in one shape for every sensor: {error}"
            ) from None
        if array.shape[:1] != (self.sensors,):
            raise InputError(
                f"readings has shape {array.shape}, but its first axis must be the {self.sensors} sensors"
            )
        if not array.size:
            raise InputError(f"readings has shape {array.shape}, which leaves nothing to compute")
        return array

    @staticmethod
    def _check_size(numbers: int) -> None:
        if numbers > MAX_NUMBERS:
            raise InputError(
                f"the sensors would send {numbers} numbers, and one computation takes {MAX_NUMBERS}: split it"
            )

    def _quantity(
        self, readings: np.ndarray, function: str | Function | None, keys: dict[str, Any], notes: list[str]
    ) -> tuple[Quantity, bool]:
        """The function and its scaling, and whether that was taken from the `readings` (K, n)."""
        function = self._function if function is None else function
        if not isinstance(function, str | Function | None):
            raise InputError(
                f"function must be a name or a wpaircomp.Function, not {type(function).__name__}"
            )
        given = {key: value for key, value in keys.items() if value is not None}
        flags = {"function": function if isinstance(function, str) else None}
        data = load_scenario({"data": self._defaults | given}, flags).data
        names = self._settings.sensor_names
        table = Table("", (), names, ("readings",), readings.T[..., None])
        said: list[str] = []
        (recipe,), own = choose_quantities(data, function, table, names, 1, said)
        derived = data.range is None
        notes += [*said[:-1], _SIDE_INFORMATION] if derived else said  # its last note speaks of a file
        return recipe.build(own), derived

    def _estimates(self, result: RoundResult | None, way: str) -> np.ndarray:
        settings = self._settings
        gains = np.full((self.sensors, settings.server_antennas, settings.sensor_antennas), np.nan, complex)
        for sensor, state in enumerate(result.states if result else ()):
            if getattr(state, way) is not None:
                gains[sensor] = getattr(state, way)
        return gains

    def _design(self, result: RoundResult | None) -> Design | None:
        if result is None or result.design is None:
            return None
        sent, settings = result.design, self._settings

        def for_all(scheduled: np.ndarray) -> np.ndarray:
            every = np.zeros((self.sensors, *scheduled.shape[1:]), complex)
            every[list(result.payloads[0].scheduled)] = scheduled
            return every

        return Design(
            sent.aggregator,
            for_all(sent.precoders),
            sent.energy_beams,
            sent.powers_w,
            for_all(sent.energy_combiners),
            sent.mse,
            scheme=self._link.experiment.scenario.link.own_scheme or settings.scheme,
            energy_model=FIXED_BUDGET if settings.battery_power_w else ALL_BEAMS,
        )


class _RoundLog:
    """What went wrong in one computation's rounds, and the last of them that had a design."""

    def __init__(self, sensors: Sequence[str]) -> None:
        self.last: RoundResult | None = None
        self.payloads = self.correctable = 0
        self.failures: Counter[str] = Counter()
        self._sensors = sensors
        self._absences: Counter[tuple[str, str]] = Counter()

    def add(self, known: Round) -> None:
        result, reasons = known.result, known.absences()
        self.last = result if result.design else self.last
        self.payloads += len(result.cycles)
        self.correctable += is_mostly_correctable(result)
        if result.failure:
            self.failures[result.failure] += 1
            return
        for sensor, name in enumerate(self._sensors):
            if sensor not in result.heard:
                self._absences[name, reasons.get(sensor, "it was not in step")] += 1

    def warnings(self, rounds: ArrayRounds) -> tuple[str, ...]:
        total = rounds.rounds
        lines = [f"{count} of {total} rounds failed: {why}." for why, count in self.failures.items()]
        lines += [
            f"{name} was left out of {count} of {total} rounds, because {why}."
            for (name, why), count in self._absences.items()
        ]
        if rounds.left_out:
            lines.append(f"Readings outside the range or the domain were left out, {rounds.left_out} in all.")
        if rounds.withheld:
            lines.append(
                f"Values were left empty, {rounds.withheld} in all, because their contributors could not be "
                "counted surely enough, or the function had no finite value within their error."
            )
        return tuple(lines)
