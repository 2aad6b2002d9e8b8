"""`wpaircomp charge` without its printing: search, compare, and hold, with every reading stored."""

import datetime
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from radio.devices.pluto import safety
from wpaircomp.bench.radios import power_label
from wpaircomp.charging.beam_bench import BeamBench, Limits, open_beam_bench
from wpaircomp.charging.beam_keeper import BeamKeeper
from wpaircomp.record.charge_folder import ChargeFolder
from wpaircomp.record.notice import Notice, worded
from wpaircomp.scenario.amplifiers import eirp_dbm
from wpaircomp.scenario.charging_bench import ChargingBench
from wpaircomp.wording import cause_of, interrupted_by

log = logging.getLogger(__name__)

_MOST_WARNINGS = 100  # that differ


class ChargeSession:
    """`summary` is what charge.json holds. `on_reading(time_s, stage, dc_w)` is told of each reading."""

    def __init__(
        self,
        plan: ChargingBench,
        out: Path,
        overwrite: bool,
        on_reading: Callable[[float, str, np.ndarray], None],
    ) -> None:
        scenario, settings, limits = plan.scenario, plan.experiment.settings, Limits.of(plan)
        if scenario.server.tones != "best":
            limits.check_tones(scenario.server.tones, limits.mean_w)
        self._plan, self._on_reading = plan, on_reading
        self._time_s = self._radiated_j = 0.0
        self._held_s, self._held_j, self._dc_j = 0.0, 0.0, np.zeros(len(plan.rectennas))
        self._holding, self._stored_warnings = False, 0
        description = {
            "started": datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
            "status": "running",
            "simulated": plan.experiment.simulated,
            "backend": scenario.radio.backend,
            "powers": power_label(scenario),
            "seed": scenario.seed,
            "carrier_hz": settings.carrier_hz,
            "antennas": settings.server_antennas,
            "eirp_dbm": eirp_dbm(plan.experiment.scenario, settings),
            "rectennas": [one.name for one in plan.rectennas],
            "notes": worded(plan.notes, "note"),
            "warnings": worded(plan.notes, "warning"),
        }
        self.folder = ChargeFolder(out, description, overwrite)

    @property
    def summary(self) -> dict[str, Any]:
        return self.folder.description

    def run(
        self, transmit: bool, duration_s: float | None, readings: int | None, on_compared: Callable[[], None]
    ) -> None:
        """Ctrl-C is the usual end of the holding, and an error only before that."""
        ending: dict[str, Any] = {"status": "finished"}
        with closing(self.folder), _warnings_to(self._keep_warning):
            try:
                with open_beam_bench(self._plan, transmit, {}) as bench:
                    self._charge(bench, duration_s or math.inf, readings, on_compared)
            except KeyboardInterrupt as error:
                ending = {"status": "interrupted", "error": interrupted_by(str(error))}
                if not self._holding:
                    raise
            except BaseException as error:
                ending = {"status": "failed", "error": cause_of(error)}
                raise
            finally:
                with safety.uninterrupted():
                    self.folder.update(**ending, **self._totals())

    def _charge(
        self, bench: BeamBench, duration_s: float, readings: int | None, on_compared: Callable[[], None]
    ) -> None:
        self._time_s = bench.time_s
        identities = {meter.name: meter.identity for meter in bench.bank.meters}
        self.folder.update(simulated=bench.simulated, meters=identities)
        keeper = BeamKeeper(bench, lambda stage, dc_w: self._take(bench, stage, dc_w), self._note)
        keeper.find(readings)
        self.folder.update(tones=keeper.tones, scheme=keeper.scheme, search_s=bench.time_s)
        self.folder.update(schemes=keeper.compare())
        on_compared()
        self._holding = True
        while self._held_s < duration_s:
            keeper.keep(lambda: self._held_s >= duration_s)

    def _take(self, bench: BeamBench, stage: str, dc_w: np.ndarray) -> None:
        """A reading stands for the time since the one before."""
        span_s, self._time_s = bench.time_s - self._time_s, bench.time_s
        self._radiated_j += bench.radiated_w * span_s
        if self._holding:
            self._held_s += span_s
            self._held_j += bench.radiated_w * span_s
            self._dc_j += dc_w * span_s
        if len(self.summary["warnings"]) > self._stored_warnings:
            self._stored_warnings = len(self.summary["warnings"])
            self.folder.update()
        self.folder.add(self._time_s, stage, bench.radiated_w, dc_w.tolist())
        self._on_reading(self._time_s, stage, dc_w)

    def _totals(self) -> dict[str, Any]:
        totals: dict[str, Any] = {"air_time_s": self._time_s, "radiated_j": self._radiated_j}
        if self._held_s:
            names = self.summary["rectennas"]
            totals["held"] = {
                "duration_s": self._held_s,
                "dc_w": dict(zip(names, (self._dc_j / self._held_s).tolist(), strict=True)),
                "dc_j": float(self._dc_j.sum()),
                "radiated_j": self._held_j,
                "efficiency": float(self._dc_j.sum()) / self._held_j,
            }
        return totals

    def _note(self, notice: Notice) -> None:
        if notice.kind.level == "warning":
            log.warning("%s", notice)
        else:
            log.info("note: %s", notice)
            self.folder.update(notes=[*self.summary["notes"], str(notice)])

    def _keep_warning(self, text: str) -> None:
        """On any thread. It is stored with the next reading."""
        warnings = self.summary["warnings"]
        if text not in warnings and len(warnings) < _MOST_WARNINGS:
            warnings.append(text)


@contextmanager
def _warnings_to(take: Callable[[str], None]) -> Iterator[None]:
    """Those that the radios, the meters and the search log."""

    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            take(record.getMessage())

    handler, loggers = Handler(logging.WARNING), [logging.getLogger(name) for name in ("radio", "wpaircomp")]
    for logger in loggers:
        logger.addHandler(handler)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeHandler(handler)
