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
from radio.aircomp.sleep import Sleep
from radio.power.charge import Charge
from radio.power.rectifier import tones_to_try
from radio.power.tones import most_tones, multisine_moment, peak_to_average, peaks_w

_WAKES_REMEMBERED = 8
_CORRECTION = 0.6  # DC goes as the received power to between one and two, so this never overshoots by much
_LARGEST_CORRECTION = 3.0
_WELL_ABOVE = 1.01
_HOPELESS = 3.0  # times `max_charge_s`: a sensor that needs longer does not make the others wait
_SPARE = 1.1  # times the energy with which a sensor may wake
_FIRST_HORIZON_S, _LEAST_HORIZON_S = 10.0, 1.0
_TOLERATED_RAD = 0.3  # between two radios, which costs a beam a tenth of a decibel
_BLIND_LEVELS_W = np.geomspace(1e-8, 1, 81)  # received on average


def principal_downlinks(correlations: np.ndarray) -> np.ndarray:
    """(..., N) from means of `g gᴴ`."""
    values, vectors = np.linalg.eigh(correlations)
    return vectors[..., -1] * np.sqrt(np.maximum(values[..., -1:], 0.0))


def even_power_w(settings: LinkSettings) -> float:
    """Of an antenna, if all send alike. The tones' peaks must fit over this."""
    return min(settings.antenna_power_w, settings.antenna_limit_w)


def tone_choices(settings: LinkSettings) -> list[int]:
    """The number of tones that the scenario sets, or those that "best" chooses from."""
    sleep = settings.sleep
    assert sleep is not None
    if sleep.tones != "best":
        return [sleep.tones]
    most = most_tones(even_power_w(settings), settings.peak_w)
    return tones_to_try(sleep.rectifier, most) if sleep.rectifier else [1]


def single_beam_w(settings: LinkSettings, sensor: int, received_w: float, voltage_v: float) -> float:
    """The DC from one steady beam, with the best choice of tones."""
    supply, beam = settings.supply(sensor), (np.array([received_w]), np.ones(1))
    return max(supply.charging_w(*beam, voltage_v, multisine_moment(n)) for n in tone_choices(settings))


def blind_charges(settings: LinkSettings) -> list[Charge]:
    """One for each choice of tones."""
    charges = []
    for tones in tone_choices(settings):
        beams = blind_covariances(settings.server_antennas, settings.power_w, _limit_w(settings, tones))
        charges.append(_charge(settings, beams, np.full(len(beams), 1 / len(beams)), tones))
    return charges


class BlindCharging:
    """The server knows no level at a sensor that it has never heard, but the silence sets a limit.

    It takes the tones that are best at the level which would just have charged a sensor by now, or would just
    cover its sleep. So it begins with those for near sensors, and goes on to those for far ones.
    """

    def __init__(self, settings: LinkSettings) -> None:
        assert settings.sleep is not None
        self._charges = blind_charges(settings)
        sensor = int(np.argmax([circuit.usable_j for circuit in settings.sleep.circuits]))
        self._circuit = settings.sleep.circuits[sensor]
        levels_w = _BLIND_LEVELS_W if self._charges[1:] else _BLIND_LEVELS_W[:1]
        in_sight = np.outer(np.sqrt(levels_w / settings.power_w), np.ones(settings.server_antennas))
        self._harvests_w = np.array(
            [harvests_w(settings, [sensor] * len(in_sight), in_sight, charge) for charge in self._charges]
        )

    def after(self, waited_s: float) -> Charge:
        needed_w = max(self._circuit.usable_j / max(waited_s, 1e-9), self._circuit.sleep_power_w)
        best_w = self._harvests_w.max(axis=0)
        level = np.argmax(best_w >= min(needed_w, best_w.max()))
        return self._charges[int(self._harvests_w[:, level].argmax())]


def aimed_charge(
    settings: LinkSettings, sensors: Sequence[int], downlinks: np.ndarray, needs_j: np.ndarray
) -> Charge:
    """By the scenario's scheme, for `sensors` with those `downlinks` (sensors, N). It has no duration.

    Of several choices of tones, it takes the one that serves the most sensors, and the last of them soonest.
    """
    sleep = settings.sleep
    assert sleep is not None
    circuits = [sleep.circuits[sensor] for sensor in sensors]
    sleeps_w = np.array([one.sleep_power_w for one in circuits])

    def planned(tones: int, scheme: str) -> Charge:
        curves = {volts: _curve(sleep, tones, volts) for volts in {one.turn_on_v for one in circuits}}
        problem = optimizer.Problem(
            downlinks.conj()[..., None],
            downlink=downlinks[..., None],
            noise_w=1.0,
            power_w=settings.power_w,
            antenna_power_w=_limit_w(settings, tones),
            efficiency=np.take(settings.efficiency, sensors),
        )
        harvesters = [curves[one.turn_on_v] for one in circuits]
        plan = optimizer.plan_charging(problem, harvesters, needs_j, sleeps_w, scheme)
        return _charge(settings, plan.covariances, plan.shares, tones)

    def lateness(charge: Charge) -> tuple[int, float]:
        times_s = _times_s(needs_j, harvests_w(settings, sensors, downlinks, charge) - sleeps_w)
        return int(np.isinf(times_s).sum()), float(times_s[np.isfinite(times_s)].max(initial=0.0))

    # The optimizer has one curve, which is that of single beams. So "turns" may beat a plan that mixes beams.
    schemes = [sleep.charging, *["turns"] * (sleep.charging == "best" and sleep.envelope_matters)]
    charges = [planned(tones, scheme) for tones in tone_choices(settings) for scheme in schemes]
    return min(charges, key=lateness) if charges[1:] else charges[0]


def harvests_w(
    settings: LinkSettings, sensors: Sequence[int], downlinks: np.ndarray, charge: Charge
) -> np.ndarray:
    """At `turn_on_v`, for `sensors` with those `downlinks` (sensors, N)."""
    assert settings.sleep is not None
    circuits = settings.sleep.circuits
    return np.array(
        [
            settings.supply(sensor).charging_w(own_w, charge.shares, circuits[sensor].turn_on_v, moments)
            for sensor, own_w, moments in zip(
                sensors, charge.received_w(downlinks), charge.moments(downlinks), strict=True
            )
        ]
    )


def _times_s(needs_j: np.ndarray, net_w: np.ndarray) -> np.ndarray:
    return np.divide(needs_j, net_w, out=np.where(needs_j > 0, np.inf, 0.0), where=net_w > 0)


def _curve(sleep: Sleep, tones: int, voltage_v: float) -> optimizer.Harvester | None:
    return sleep.rectifier.for_moment(multisine_moment(tones)).at(voltage_v) if sleep.rectifier else None


def _limit_w(settings: LinkSettings, tones: int) -> float:
    return min(settings.antenna_limit_w, settings.peak_w / peak_to_average(tones))


def _charge(settings: LinkSettings, covariances: np.ndarray, shares: np.ndarray, tones: int) -> Charge:
    """A covariance with more eigenbeams than tones is scaled down, if its peaks might not fit."""
    assert settings.sleep is not None
    each: tuple[int, ...] = ()
    if settings.sleep.envelope_matters:
        reached_w = np.array([peaks_w(covariance, tones).max() for covariance in covariances])
        covariances = covariances / np.maximum(reached_w / settings.peak_w, 1.0)[:, None, None]
        each = (tones,) * len(shares)
    still = np.zeros(settings.server_antennas)
    return Charge(duration_s=0, covariances=covariances, shares=shares, turn_rates=still, tones=each)


class ChargePlanner:
    def __init__(self, settings: LinkSettings) -> None:
        assert settings.sleep is not None
        self.heard: set[int] = set()
        self.present: set[int] = set()
        """Those that came to the last wake that they were called to."""
        self._settings, self._sleep = settings, settings.sleep
        self._sleeps_w = np.array([circuit.sleep_power_w for circuit in self._sleep.circuits])
        self._correlations = np.zeros((settings.sensors, *[settings.server_antennas] * 2), complex)
        self._wakes, self._needs_j, self._expected_j = np.zeros((3, settings.sensors))
        self._gains = np.ones(settings.sensors)
        self._blind = BlindCharging(settings)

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

    def plan(self, wanted: Collection[int], absent_share: float, time_s: float) -> Charge:
        """Until those of the `wanted` sensors that are present have what they need, from `time_s` on.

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
            parts.append((spare, self._blind.after(time_s)))
        charge = Charge(
            duration_s=0,
            covariances=np.concatenate([part.covariances for _, part in parts]),
            shares=np.concatenate([share * part.shares for share, part in parts]),
            turn_rates=np.zeros(self._settings.server_antennas),
            tones=tuple(tones for _, part in parts for tones in part.tones),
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
        return harvests_w(self._settings, range(self._settings.sensors), self._downlinks(), charge)

    def _times_s(self, charge: Charge) -> np.ndarray:
        return _times_s(self._needs_j, self._harvests_w(charge) - self._sleeps_w)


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
