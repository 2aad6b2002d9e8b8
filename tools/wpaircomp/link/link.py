"""`wpaircomp.Link`: computing over the air from an ordinary loop."""

import weakref
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from types import TracebackType
from typing import Any

from numpy.typing import ArrayLike

from optimizer.own_scheme import OwnScheme
from radio.compute.functions import Function
from radio.errors import SettingError
from wpaircomp.api import File
from wpaircomp.errors import InputError
from wpaircomp.link.array_input import choose_participants
from wpaircomp.link.array_rounds import ArrayRounds
from wpaircomp.link.call_log import CallLog
from wpaircomp.link.computation import Computation
from wpaircomp.link.open_link import DATA_KEYS, OpenLink
from wpaircomp.link.results import Heard, Result
from wpaircomp.link.symbol_rounds import SymbolRounds
from wpaircomp.python_terms import errors_in_python_terms, in_python_terms
from wpaircomp.record.tally import hints_for
from wpaircomp.scenario.loading import load_scenario
from wpaircomp.scenario.schemes import split_scheme
from wpaircomp.testbed.hosting.round_assembly import Round
from wpaircomp.testbed.scoring import CallScore, Errors
from wpaircomp.wording import split_notes


class Link:
    """A link that is opened once, and then computes on arrays. The arguments are those of `run`.

    Use it in a `with` statement, or call `close`. It also closes if a node fails, if its rounds are
    interrupted, when nothing refers to it any more, and when Python exits.

    Raises:
        InputError: Before anything has started, if a file or an argument cannot be used.
        RunError: If a node fails.
    """

    @errors_in_python_terms()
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
        self._defaults = loaded.data.model_dump(include=DATA_KEYS, exclude_unset=True)
        self._link = OpenLink(loaded, own_scheme, None if out is None else Path(out), overwrite, transmit)
        self._settings = self._link.experiment.settings
        self._notes, self._ignored = (
            list(map(in_python_terms, lines)) for lines in split_notes(self._link.experiment.notes)
        )
        weakref.finalize(self, self._link.close)

    @property
    def sensors(self) -> int:
        """K, the length of the first axis of the readings."""
        return self._settings.sensors

    @property
    def summary(self) -> dict[str, Any]:
        """As a run's summary.json, over all the calls so far. Its errors are those of the values returned."""
        return self._link.summary()

    @errors_in_python_terms()
    def compute(
        self,
        readings: ArrayLike | Sequence[Any],
        function: str | Function | None = None,
        range: Sequence[float] | Mapping[Any, Sequence[float]] | None = None,
        *,
        weights: ArrayLike | None = None,
        exponents: ArrayLike | None = None,
        resolution: float | None = None,
        participants: Iterable[int | str | bool] | None = None,
    ) -> Result:
        """Compute a function across the sensors, for every element of their arrays.

        Args:
            readings: An item for every sensor, whoever takes part: an array or a tensor, or a mapping or a
                list of those. They are real, with NaN where a reading is missing.
            function: A name, or a `Function` of your own. The default is the scenario's, which is "mean".
            range: `(low, high)`, or a mapping with one for each entry. A reading outside it is left out.
                Without one here or in the scenario, it is taken from the readings, which is side information.
            weights: One for every sensor. A mean is `Σ w x / Σ w` over those that were heard.
            exponents, resolution: As the scenario's keys of those names.
            participants: The indices or names of the sensors that send, or a mask. The default is all.

        Raises:
            InputError: If an argument cannot be used. The link stays open.
            RunError: If a node fails, or the link is closed.
        """
        keys = {"range": range, "weights": weights, "exponents": exponents, "resolution": resolution}
        function = self._function if function is None else function
        try:
            return self._compute(
                Computation(self._settings, readings, function, participants, self._defaults, keys)
            )
        except SettingError as error:  # from a user's own function
            raise InputError(str(error)) from None

    def _compute(self, call: Computation) -> Result:
        log, batches = CallLog(self._link.experiment), list(call.batches())

        def take(batch: ArrayRounds, place: int, known: Round) -> None:
            batch.take(place, known.result)
            log.add(known)

        with self._link.call(sum(batch.rounds for _, batch in batches)) as take_score:
            for request, batch in batches:
                self._link.send(batch.payload, batch.rounds, partial(take, batch), request)
                batch.finish()
            warnings = call.warnings()
            cost = len(call.sensors), log.rounds, log.payloads
            take_score(CallScore(call.function_name, *cost, *call.score(), tuple(warnings)))
        hints = hints_for(self._settings, log.correctable, log.rounds, "`passes`")
        return Result(
            values=call.results("values", float("nan")),
            errors=call.results("errors", float("nan")),
            contributors=call.results("contributors", 0),
            range=call.range,
            rounds=log.rounds,
            failed_rounds=log.failures.total(),
            uplink=log.estimates("uplink"),
            downlink=log.estimates("downlink"),
            design=log.design(),
            notes=(*self._notes, *call.notes, *hints),
            warnings=(*log.warnings(), *warnings, *self._ignored),
            payloads=log.payloads,
            participants=tuple(call.sensors),
            side_information=tuple(call.side_information),
        )

    @errors_in_python_terms()
    def exchange(
        self,
        symbols: ArrayLike,
        precode: bool = False,
        *,
        together: int = 1,
        participants: Iterable[int | str | bool] | None = None,
    ) -> Heard:
        """Let the sensors send their own complex symbols at once, and return what each antenna received.

        Each payload goes once, whatever `passes` is, and is not judged.

        Args:
            symbols: (K, n), of at most unit mean power for each sensor. (K, M, n) gives each of a sensor's
                antennas its own, or with `precode` (K, L, n) each stream. Otherwise only the first sends.
            precode: Whether to use the link's precoders, so that the symbols add up in phase. Without
                them, each sensor sends with all the power that it can pay for.
            together: Keep each run of this many symbols on neighbouring subcarriers of one OFDM symbol, or,
                if it is too long for that, in one payload.
            participants: As in `compute`.

        Raises:
            InputError: If an argument cannot be used. The link stays open.
            RunError: If a node fails, or the link is closed.
        """
        takes_part = choose_participants(participants, self._settings.sensor_names)
        call = SymbolRounds(self._settings, symbols, precode, together, takes_part)
        log = CallLog(self._link.experiment)

        def take(place: int, known: Round) -> None:
            call.take(place, known)
            log.add(known)

        with self._link.call(call.rounds) as take_score:
            self._link.send(call.payload, call.rounds, take, call.request)
            cost = int(takes_part.sum()), log.rounds, log.payloads
            take_score(CallScore("exchange", *cost, 0, Errors(), tuple(call.warnings())))
        return call.heard(self._notes, [*log.warnings(), *call.warnings(), *self._ignored])

    def close(self) -> None:
        """Silence the transmitters and end the nodes. Closing twice does no harm."""
        self._link.close()

    def __enter__(self) -> "Link":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._link.close(error)
