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
from wpaircomp.errors import InputError
from wpaircomp.files.formats import File
from wpaircomp.link.array_input import choose_participants
from wpaircomp.link.array_rounds import ArrayRounds
from wpaircomp.link.computation import Computation
from wpaircomp.link.last_round import describe_last
from wpaircomp.link.open_link import OpenLink
from wpaircomp.link.results import Heard, Result
from wpaircomp.link.symbol_rounds import SymbolRounds
from wpaircomp.record.notice import Notice, ignored, worded
from wpaircomp.record.round import Round
from wpaircomp.record.score import CallScore, Errors
from wpaircomp.scenario import schema
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import FLAGS, load_scenario
from wpaircomp.scenario.schemes import split_scheme
from wpaircomp.scenario.unusual_settings import changed_keys
from wpaircomp.testbed.host_speed import at_this_hosts_pace
from wpaircomp.testbed.testbed import local_start
from wpaircomp.wording import for_python

_DATA_KEYS = {*schema.Computation.model_fields, "complete", "store_values"}
"""Those of the scenario's [data] that a link honours."""


def _ignored_keys(scenario: schema.Scenario) -> list[Notice]:
    """A link's own stored scenario is live, and up to format 3 it had the most rounds that there can be."""
    keys = [f"data.{key}" for key in changed_keys(scenario.data) if key not in {*_DATA_KEYS, "live"}]
    keys += ["rounds"] * (scenario.rounds not in (None, schema.MAX_ROUNDS))
    keys += ["duration_s"] * (scenario.duration_s is not None)
    return [ignored(f"{key} has no effect on a Link, whose calls say what is sent.") for key in keys]


class Link:
    """A link that is opened once, and then computes on arrays. The arguments are those of `run`.

    Use it in a `with` statement, or call `close`. It also closes if a node fails, if its rounds are
    interrupted, when nothing refers to it any more, and when Python exits.

    Raises:
        InputError: Before anything has started, if a file or an argument cannot be used.
        RunError: If a node fails.
    """

    @for_python()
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
        flags = {name: value for name, value in locals().items() if name in FLAGS}
        flags["scheme"], own_scheme = split_scheme(scheme)
        flags["function"] = function if isinstance(function, str) else None
        loaded = load_scenario(scenario, flags)
        if loaded.data.files:
            raise InputError("a Link takes its readings from `compute`: remove data.file, or use `run`")
        if loaded.data.quantities:
            raise InputError("a Link has no named quantities: move the keys of [data.quantities] to [data]")
        self._function = function
        self._defaults = loaded.data.model_dump(include=_DATA_KEYS, exclude_unset=True)
        experiment = prepare(loaded, own_scheme=own_scheme, stays_open=True)
        experiment.check_link_budget()
        starter = local_start(experiment, transmit)  # what it refuses is refused before the host is timed
        experiment = self._experiment = at_this_hosts_pace(experiment)
        experiment.notes.extend(_ignored_keys(loaded))
        self._settings = experiment.settings
        self._link = OpenLink(experiment, starter, None if out is None else Path(out), overwrite)
        weakref.finalize(self, self._link.close)

    @property
    def sensors(self) -> int:
        """K, the length of the first axis of the readings."""
        return self._settings.sensors

    @property
    def summary(self) -> dict[str, Any]:
        """As a run's summary.json, over all the calls so far. Its errors are those of the values returned."""
        return self._link.summary()

    @for_python()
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
        batches, last = list(call.batches()), None

        def take(batch: ArrayRounds, place: int, known: Round) -> None:
            nonlocal last
            batch.take(place, known.result)
            last = known.result if known.result.payloads else last

        with self._link.call() as tally:
            for request, batch in batches:
                self._link.send(batch.payload, batch.rounds, request, partial(take, batch))
                batch.finish()
            score = CallScore(call.function_name, len(call.sensors), *call.score(), tuple(call.warnings()))
            said = self._said([*call.notes, *self._link.testbed.end_call(score, tally)])
        return Result(
            values=call.results("values", float("nan")),
            errors=call.results("errors", float("nan")),
            contributors=call.results("contributors", 0),
            range=call.range,
            rounds=tally.rounds,
            failed_rounds=tally.failed,
            payloads=tally.payloads,
            participants=tuple(call.sensors),
            side_information=tuple(call.side_information),
            **describe_last(self._experiment, last),
            **said,
        )

    def _said(self, of_call: list[Notice]) -> dict[str, Any]:
        """A call's `notes` and `warnings`, with those of the link itself."""
        of_link = self._experiment.notes
        return {
            "notes": tuple(worded([*of_link, *of_call], "note", "hint")),
            "warnings": tuple(worded([*of_call, *of_link], "warning")),
        }

    @for_python()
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
        with self._link.call() as tally:
            self._link.send(call.payload, call.rounds, call.request, call.take)
            score = CallScore("exchange", int(takes_part.sum()), 0, Errors(), tuple(call.warnings()))
            return call.heard(**self._said(self._link.testbed.end_call(score, tally)))

    def close(self) -> None:
        """Silence the transmitters and end the nodes. Closing twice does no harm."""
        self._link.close()

    def __enter__(self) -> "Link":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._link.close(error)
