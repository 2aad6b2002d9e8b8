"""A round as the nodes and the medium tell it, and its record, which is a line of rounds.jsonl."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from radio.aircomp.settings import LinkSettings
from radio.nodes.records import OF_SLEEPERS, SUMMED, Payload, RoundResult, Telemetry
from radio.sim.world import Truth
from radio.units import ratio_to_db
from wpaircomp.record.score import Score

RoundRecord = dict[str, Any]
"""docs/results.md gives its main keys. These are the others.

cycle: The first of its last attempt.
weights: The caller's weight for each sensor, if any.
wanted_power, all_sensors: The mean power of a wanted sum; that and the error's power over all sensors.
motion: With overlap, the uplink's rms `doppler_hz`, its relative `change` from sounding to payload, and the
    `prediction_error`.
payloads, passes: The number of payloads, and an entry for each of the last attempt, with its place in the
    `recording` and each scheduled sensor's energies. A design's `arriving` is the expected `H_k B_k`.
sensors: Also `in_step`, `trimmed`, `incidents`, `advance`, `sounded` and `pilot_power_w`.
truth: At the end of the cycle, with the server's errors `server_tx` and `server_rx`, and what was radiated.
energies, quantities, rejected: What the errors are worked out from, each quantity's counts, and the live
    readings that were left out.
cycles, used_cycles, lost_cycles, late_host: The cycles of all its payloads, the numbers used and lost since
    the last round, and whether a host has been late.
shortcomings: Whether the server found it `poor`, `off_target` or mostly `correctable`.
radiated_j, wake: The server's energy so far, and the wake's number, times and tones. In a wake's last round,
    each sensor also has `voltages`, as pairs of seconds and volts.
"""

_ALWAYS = [key for key in SUMMED if key not in OF_SLEEPERS]
OF_PAYLOADS = ("ledger_j", "amplitude", "frequency_offset_hz")
_MOST_POINTS, _MOST_FALLS = 64, 8  # of a voltage in one round
_TARGET_MARGIN = 1.26  # 1 dB, which is more than the channel estimates change from one payload to the next


@dataclass(frozen=True)
class Round:
    """All that is known of a round. Real radios give no truth, and a sensor that died no telemetry."""

    result: RoundResult
    accounts: list[dict[int, Telemetry]]
    truths: list[Truth | None]
    """Those two are for each of the result's payloads. A truth is of the cycle that the payload fell in."""
    others: list[Telemetry]
    """From the payloads that were sent again, and from cycles in which a sensor had no part."""

    @cached_property
    def telemetry(self) -> dict[int, Telemetry]:
        """Each sensor's accounts, added up over the payloads."""
        by_sensor = defaultdict(list)
        for accounts in self.accounts:
            for sensor, account in accounts.items():
                by_sensor[sensor].append(account)
        return {sensor: reduce(Telemetry.followed_by, own) for sensor, own in by_sensor.items()}

    @cached_property
    def truth(self) -> Truth | None:
        """The first payload's channels, with the energies of all the payloads."""
        truths = [truth for truth in self.truths if truth]
        if not truths or len(truths) < len(self.truths):
            return None
        energies = {
            name: sum(getattr(truth, name) for truth in truths) for name in ("sent_j", "sent_in_all_j")
        }
        return truths[0].model_copy(update=energies)

    def absences(self) -> dict[int, str]:
        """Why each sensor that is not in the sums is not. A failed round has no sums to be missing from."""
        result, reasons = self.result, dict(self.result.left_out)
        # In an exchange the server does not judge whom it heard.
        for sensor in set(result.scheduled) - set(() if result.reception else result.heard):
            account = self.telemetry.get(sensor)
            if account and account.silent_because:
                reasons[sensor] = account.silent_because
            elif not result.failure and not result.reception:
                reasons.setdefault(sensor, "the server did not hear it in the payload")
        for account in self.others:  # a sensor that slept through its wake knows why
            if account.call_over and account.silent_because and account.sensor in reasons:
                reasons[account.sensor] = account.silent_because
        return reasons


def _thinned(points: tuple[tuple[float, float], ...]) -> list[tuple[float, float]]:
    """Evenly, but both ends of the largest falls stay, since those are the wakes and the brown-outs."""
    ordered = sorted(points)
    falls = np.argsort(np.diff([volts for _, volts in ordered]))[:_MOST_FALLS]
    kept = {*range(0, len(ordered), 1 + len(ordered) // _MOST_POINTS), *falls, *(falls + 1), len(ordered) - 1}
    return [ordered[place] for place in sorted(kept)]


def _dbfs(peak: float) -> float | None:
    return round(ratio_to_db(peak), 1) if peak > 0 else None


def _describe_sensors(known: Round) -> list[dict[str, Any]]:
    result, absences = known.result, known.absences()
    diagnosis = result.diagnosis
    phases = dict(zip(result.heard, diagnosis.phases_rad or (), strict=False)) if diagnosis else {}
    accounts = defaultdict(list)
    for account in (*known.others, *known.telemetry.values()):
        accounts[account.sensor].append(account)
    sensors = []
    for sensor, state in enumerate(result.states):
        own = accounts[sensor]
        total = reduce(Telemetry.followed_by, own) if own else None
        sensors.append(
            {
                "contributed": sensor in result.heard,
                "reason": absences.get(sensor),
                "in_step": state.uplink is not None,
                **vars(state),
                "phase_error_rad": phases.get(sensor),
                **{key: getattr(total, key, None) for key in (SUMMED if result.wake else _ALWAYS)},
                **{key: getattr(known.telemetry.get(sensor), key, None) for key in OF_PAYLOADS},
                "rx_peak_dbfs": _dbfs(max((one.rx_peak or 0.0 for one in own), default=0.0)),
                **(
                    {"measured_dc_w": total.measured_dc_w}
                    if total and total.measured_dc_w is not None
                    else {}
                ),
                "trimmed": any(0 < one.amplitude < 1 for one in own),
                **({"voltages": _thinned(total.voltages)} if total and total.voltages else {}),
                "incidents": total.incidents if total else (),
            }
        )
    return sensors


def _shortcomings(result: RoundResult, settings: LinkSettings) -> list[str]:
    """By the server's own lights."""
    found = {"correctable": result.correctable > 0.5}
    if not result.failure and result.sums.size:
        found["poor"] = np.min(result.sum_variances) > settings.max_nmse * settings.sum_power(result.heard)
        if settings.target_nmse is not None:
            tolerated = _TARGET_MARGIN * settings.target_nmse * settings.sum_power(result.scheduled)
            found["off_target"] = result.predicted_mse > tolerated * settings.streams
    return [name for name, is_so in found.items() if is_so]


def describe_round(known: Round, score: Score, settings: LinkSettings) -> RoundRecord:
    result, diagnosis = known.result, known.result.diagnosis
    first = result.payloads[0] if result.payloads else None
    truth, sums = known.truth, max(len(score.exact) * result.sums.shape[1], 1)
    return {
        "round": result.round + 1,
        "cycle": result.cycle,
        "rows": len(score.exact),
        "weights": result.weights,
        "failure": result.failure,
        "repeated": result.repeated,
        "incidents": result.incidents,
        "cycles": result.cycles,
        "lost_cycles": result.lost_cycles,
        "used_cycles": result.used_cycles,
        "late_host": result.late_host or any(one.late_host for one in known.telemetry.values()),
        "shortcomings": _shortcomings(result, settings.with_weights(result.weights)),
        "radiated_j": result.radiated_j,
        "wake": result.wake and result.wake.model_dump(include={"number", "start_s", "end_s", "tones"}),
        "rejected": score.rejected,
        "quantities": [vars(quantity) for quantity in score.quantities],
        "energies": vars(score.errors),
        **score.errors.in_db(),
        "wanted_power": score.errors.wanted / sums,
        "all_sensors": {
            "wanted_power": score.errors.wanted_all_sensors / sums,
            "error_power": score.errors.measured_all_sensors / sums,
        },
        "diagnosis": diagnosis and diagnosis.model_dump(exclude={"phases_rad"}),
        "motion": result.motion and result.motion.model_dump(),
        "noise_w": first and first.noise_w,
        "scheduled": first.scheduled if first else (),
        "design": first and vars(first.design),
        "payloads": len(result.cycles),
        "passes": [
            _describe_payload(*one) for one in zip(result.payloads, known.accounts, known.truths, strict=True)
        ],
        "sensors": _describe_sensors(known),
        "spectra_w": result.spectra_w,
        "rx_peaks_dbfs": None if result.rx_peaks is None else [_dbfs(peak) for peak in result.rx_peaks],
        "symbols": score.symbols,
        "truth": truth
        and {key: getattr(truth, key) for key in ("uplink", "downlink", "server_tx", "server_rx", "sent_j")},
    }


def _describe_payload(
    payload: Payload, accounts: dict[int, Telemetry], truth: Truth | None
) -> dict[str, Any]:
    return {
        **payload.model_dump(include={"cycle", "group", "scheduled", "noise_w", "unused"}),
        "estimated_nmse_db": round(ratio_to_db(payload.estimated_nmse), 2)
        if payload.estimated_nmse
        else None,
        "weights": payload.weights,
        "design": vars(payload.design),
        **{
            key: [getattr(accounts.get(sensor), key, None) for sensor in payload.scheduled]
            for key in ("ledger_j", "payload_j", "amplitude")
        },
        "sent_j": truth and truth.sent_j[list(payload.scheduled)],
    }


def path_gain_db(channel: Any) -> float:
    """Of a sensor's `uplink` or `downlink` in a record, as a mean over the antennas. NaN if it has none."""
    power = 0.0 if channel is None else float(np.vdot(channel, channel).real) / np.size(channel)
    return ratio_to_db(power) if 0 < power < np.inf else np.nan
