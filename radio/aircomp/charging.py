"""What the server knows of its sleeping sensors, and the charging that it plans from that.

For each sensor it keeps the mean of `g gᴴ` over its last wakes, and aims at the principal eigenvector. In a
still room that is the channel, and among people it is the part that stays. The beams then come from
`optimizer.plan_charging`. Each sensor's reported harvest corrects the gain that the server assumes for it.
"""

from collections.abc import Collection, Sequence

import numpy as np

import optimizer
from optimizer.charging_beams import blind_covariances
from radio.aircomp.settings import LinkSettings
from radio.power.charge import Charge

_WAKES_REMEMBERED = 8
_CORRECTION = 0.6  # DC goes as the received power to between one and two, so this never overshoots by much
_LARGEST_CORRECTION = 3.0
_WELL_ABOVE = 1.01
_HOPELESS = 3.0  # times `max_charge_s`: a sensor that needs longer does not make the others wait
_SPARE = 1.1  # times the energy with which a sensor may wake
_FIRST_HORIZON_S, _LEAST_HORIZON_S = 10.0, 1.0
_TOLERATED_RAD = 0.3  # between two radios, which costs a beam a tenth of a decibel


def principal_downlinks(correlations: np.ndarray) -> np.ndarray:
    """(..., N) from means of `g gᴴ`."""
    values, vectors = np.linalg.eigh(correlations)
    return vectors[..., -1] * np.sqrt(np.maximum(values[..., -1:], 0.0))


def blind_charge(settings: LinkSettings) -> Charge:
    covariances = blind_covariances(settings.server_antennas, settings.power_w, settings.antenna_limit_w)
    return _charge(covariances, np.full(len(covariances), 1 / len(covariances)))


def aimed_charge(
    settings: LinkSettings, sensors: Sequence[int], downlinks: np.ndarray, needs_j: np.ndarray
) -> Charge:
    """By the scenario's scheme, for `sensors` with those `downlinks` (sensors, N). It has no duration."""
    sleep = settings.sleep
    assert sleep is not None
    circuits = [sleep.circuits[sensor] for sensor in sensors]
    curves = {
        volts: sleep.rectifier.at(volts) if sleep.rectifier else None
        for volts in {one.turn_on_v for one in circuits}
    }
    problem = optimizer.Problem(
        downlinks.conj()[..., None],
        downlink=downlinks[..., None],
        noise_w=1.0,
        power_w=settings.power_w,
        antenna_power_w=settings.antenna_limit_w,
        efficiency=np.take(settings.efficiency, sensors),
    )
    harvesters, sleeps_w = (
        [curves[one.turn_on_v] for one in circuits],
        [one.sleep_power_w for one in circuits],
    )
    plan = optimizer.plan_charging(problem, harvesters, needs_j, sleeps_w, sleep.charging)
    return _charge(plan.covariances, plan.shares)


def _charge(covariances: np.ndarray, shares: np.ndarray) -> Charge:
    return Charge(
        duration_s=0, covariances=covariances, shares=shares, turn_rates=np.zeros(covariances.shape[1])
    )


class ChargePlanner:
    def __init__(self, settings: LinkSettings) -> None:
        assert settings.sleep is not None
        self.heard: set[int] = set()
        self.present: set[int] = set()
        """Those that came to the last wake that they were called to."""
        self._settings, self._sleep = settings, settings.sleep
        self._supplies = [settings.supply(sensor) for sensor in range(settings.sensors)]
        self._sleeps_w = np.array([circuit.sleep_power_w for circuit in self._sleep.circuits])
        self._correlations = np.zeros((settings.sensors, *[settings.server_antennas] * 2), complex)
        self._wakes, self._needs_j, self._expected_j = np.zeros((3, settings.sensors))
        self._gains = np.ones(settings.sensors)
        self._blind = blind_charge(settings)

    def hear(
        self, sensor: int, downlink: np.ndarray, harvested_j: float, left_j: float, spent_j: float
    ) -> None:
        """At the end of a wake: its downlink (N,), its last harvest, and what it has and has spent."""
        circuit, settings = self._sleep.circuits[sensor], self._settings
        if sensor in self.present and self._expected_j[sensor] > 0:
            # Above `turn_on_v`, a small harvest may only mean that the rectifier could lift it no further.
            above = left_j + spent_j > _WELL_ABOVE * circuit.energy_j(circuit.turn_on_v)
            least = 1 if above else 1 / _LARGEST_CORRECTION
            ratio = np.clip(harvested_j / self._expected_j[sensor], least, _LARGEST_CORRECTION)
            self._gains[sensor] *= ratio**_CORRECTION
        self.heard.add(sensor)
        self.present.add(sensor)
        self._wakes[sensor] = min(self._wakes[sensor] + 1, _WAKES_REMEMBERED)
        change = np.outer(downlink, downlink.conj()) - self._correlations[sensor]
        self._correlations[sensor] += change / self._wakes[sensor]
        # It gets back what it spent, and half of what it lacked before. The rest of its energy is a buffer.
        lacked_j = max(circuit.energy_j(circuit.turn_on_v) - left_j - spent_j, 0.0)
        least_j = _SPARE * settings.wake_j(sensor, settings.wake_times.longest())
        to_wake_j = (
            min(circuit.energy_j(circuit.turn_off_v) + least_j, circuit.energy_j(circuit.max_v)) - left_j
        )
        self._needs_j[sensor], self._expected_j[sensor] = max(spent_j + lacked_j / 2, to_wake_j), 0.0

    def plan(self, wanted: Collection[int], absent_share: float) -> Charge:
        """Until those of the `wanted` sensors that are present have what they need.

        The others get `absent_share` of the time: blind beams, and for half of it their last known channels.
        """
        served, most_s = sorted(self.present & set(wanted)), self._sleep.max_charge_s
        parts: list[tuple[float, Charge]] = []
        spare = 1.0
        while served:
            spare = absent_share * (len(served) < len(wanted))
            aimed = self._aim(served, self._needs_j[served])
            if self._times_s(aimed)[served].max() / (1 - spare) <= _HOPELESS * most_s or len(served) == 1:
                parts.append((1 - spare, aimed))
                break
            served.remove(served[int(np.argmin(np.linalg.norm(self._downlinks()[served], axis=1)))])
        lost = sorted(self.heard.intersection(wanted).difference(served))
        if spare and lost:
            parts.append((spare := spare / 2, self._aim(lost, np.ones(len(lost)))))
        if spare:
            parts.append((spare, self._blind))
        charge = _charge(
            np.concatenate([part.covariances for _, part in parts]),
            np.concatenate([share * part.shares for share, part in parts]),
        )
        times_s = self._times_s(charge)[served]
        duration_s = min(float(np.max(times_s[np.isfinite(times_s)], initial=0.0)), most_s)
        return charge.model_copy(update={"duration_s": duration_s})

    def note(self, charge: Charge) -> None:
        """It has been sent."""
        harvested_j = self._harvests_w(charge) * charge.duration_s
        self._expected_j += harvested_j
        self._needs_j = np.maximum(self._needs_j - harvested_j + self._sleeps_w * charge.duration_s, 0.0)

    def _downlinks(self) -> np.ndarray:
        return principal_downlinks(self._correlations) * np.sqrt(self._gains)[:, None]

    def _aim(self, sensors: list[int], needs_j: np.ndarray) -> Charge:
        return aimed_charge(
            self._settings, sensors, self._downlinks()[sensors], needs_j if needs_j.any() else needs_j + 1
        )

    def _harvests_w(self, charge: Charge) -> np.ndarray:
        each = zip(self._supplies, self._sleep.circuits, charge.received_w(self._downlinks()), strict=True)
        return np.array(
            [supply.charging_w(own_w, charge.shares, circuit.turn_on_v) for supply, circuit, own_w in each]
        )

    def _times_s(self, charge: Charge) -> np.ndarray:
        net_w = self._harvests_w(charge) - self._sleeps_w
        return np.divide(self._needs_j, net_w, out=np.where(self._needs_j > 0, np.inf, 0.0), where=net_w > 0)


class ArrayDrift:
    """The server's radios drift apart in phase, which spoils a beam within a minute unless it is followed.

    The array hears itself. Over each receiver, `C_ij C_i0*` turns with transmitter j against the first.
    """

    def __init__(self, antennas: int) -> None:
        self.horizon_s = _FIRST_HORIZON_S
        """For how long its prediction can be trusted. It grows while the drift is steady."""
        self._phases_rad, self._rates = np.zeros((2, antennas))
        self._first: np.ndarray | None = None
        self._time_s = 0.0

    def observe(self, coupling: np.ndarray, time_s: float) -> None:
        """`coupling` is (receivers, transmitters)."""
        relative, span_s = coupling * coupling[:, :1].conj(), time_s - self._time_s
        self._first = relative if self._first is None else self._first
        predicted_rad = self._phases_rad + self._rates * span_s
        errors_rad = np.angle(np.vecdot(self._first.T, relative.T) * np.exp(-1j * predicted_rad))
        self._phases_rad, self._time_s = predicted_rad + errors_rad, time_s
        if span_s >= _LEAST_HORIZON_S and relative is not self._first:
            self._rates += errors_rad / max(span_s, self.horizon_s / 4)
            steady = np.abs(errors_rad).max() < _TOLERATED_RAD
            self.horizon_s = max(4 * span_s, self.horizon_s) if steady else max(span_s / 2, _LEAST_HORIZON_S)

    def taken_out(self, downlink: np.ndarray) -> np.ndarray:
        """A downlink (N,) that has just been measured, as it would have been at the first observation."""
        return downlink * np.exp(1j * self._phases_rad)

    def allowed_for(self, charge: Charge) -> Charge:
        """One that was planned on such downlinks, and begins now."""
        turns = np.exp(-1j * self._phases_rad)
        covariances = charge.covariances * np.outer(turns, turns.conj())
        return charge.model_copy(update={"covariances": covariances, "turn_rates": -self._rates})
