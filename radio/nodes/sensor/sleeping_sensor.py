"""A sensor that sleeps between wakes, and pays for everything from its capacitor.

While it sleeps, its radio plays the rectifier and the wake-up timer, which are taken to cost no more than the
sleep power. The timer finds the beacon to wake it on time. The sensor learns nothing from that: its streams
and synthesizers start again, and it must lock and be ranged at its own cost.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from radio.devices.meters.exposure import Meter
from radio.errors import DeadlineError
from radio.nodes.messages import Call, Order, Report
from radio.nodes.sensor.clock import Clock, Searcher
from radio.nodes.sensor.sensor import Sensor
from radio.nodes.sensor.sleeper import Sleeper
from radio.nodes.stream import SampleStream
from radio.phy.timetable import FRAME

_ORDER_WAIT_S = 5.0  # in lock-step, for an order that a server which has only just greeted it never sent
_ACCOUNT_S = 1.0  # of metered samples, after which it gives an account, so that its host is heard from


class _Asleep(Exception):
    """The wake is over: by order, by its own deadline, or because the capacitor has run out."""


class SleepingSensor(Sensor):
    def __init__(self, meter: Meter, *as_any_sensor: Any) -> None:
        super().__init__(*as_any_sensor)
        self._meter = meter
        self._times = self._settings.wake_times
        self._sleeper = Sleeper(self._settings, self._index, self._account)
        self._answered = 0  # the number of the last call
        self._warm = False

    def _live(self, stream: SampleStream, searcher: Searcher) -> None:
        first_setting = remembered = searcher.setting
        while True:
            call = self._sleep(stream, searcher)
            self._warm = not self._sleeper.is_cold
            searcher.take_setting(*(remembered if self._warm else first_setting))
            self._stay_awake(stream, searcher, call)
            if self._pilots:  # it had locked and been ranged
                remembered = (
                    stream.rx_full_scale_w,
                    -self._clock.offset_hz * bool(self._settings.crystal_tolerance),
                )
                self._sleeper.remember()
            self._fall_asleep(stream, call)

    def _sleep(self, stream: SampleStream, timer: Searcher) -> Call:
        """Until a call that it can pay for."""
        settings, control, sleeper = self._settings, self._control, self._sleeper
        assert settings.sleep is not None
        stream.watcher = lambda block: self._meter.watch(block, stream.rx_full_scale_w)
        patience = (settings.sleep.max_charge_s + settings.timeout_s) * settings.sample_rate_hz
        deadline, newest, tuned = stream.now + patience, control.newest, self._answered > 0
        while stream.now < deadline:
            clock = timer.try_to_lock(tuned)
            tuned = bool(clock) or (tuned and stream.rx_valid_from < stream.now)
            if clock:  # in lock-step, this makes sure that it knows of any call that is near
                lagging = clock.port.now // self._timetable.length - self._times.order_lag
                control.order(lagging, min(self._device.slack_s, _ORDER_WAIT_S))
            control.listen_for_stop()
            if control.newest != newest:
                deadline, newest = stream.now + patience, control.newest
            if self._meter.unread_s > _ACCOUNT_S:
                self._take_harvest(None)
                self._report_sleep(control.newest)
            if not (call := control.call) or call.number == self._answered:
                continue
            if (on_time := self._await(call, clock)) is None:
                continue
            self._answered, tuned = call.number, bool(clock)
            hindrance = sleeper.hindrance(call) if on_time else "it did not hear the call in time"
            if self._index in call.sensors and not hindrance:
                return call
            self._report_sleep(
                call.cycle,
                call_over=call.number,
                silent_because=hindrance if self._index in call.sensors else None,
            )
        raise DeadlineError(
            f"it slept for {patience / settings.sample_rate_hz:g} s with no word from the server"
        )

    def _await(self, call: Call, clock: Clock | None) -> bool | None:
        """Sleep until it is due, if that is near. Returns whether it is on time, or None if that is open."""
        start = call.cycle * self._timetable.length - self._times.lead(call.cold)
        if clock is None or clock.port.now < start - self._times.search:
            if self._control.newest < call.cycle:
                return None
            self._take_harvest(call)
            return False
        clock.port.wait_until(start)
        self._take_harvest(call)  # and with it, it may have lost its memory
        start = call.cycle * self._timetable.length - self._times.lead(call.cold and self._sleeper.is_cold)
        clock.port.wait_until(start)
        return clock.port.now <= start + 2 * FRAME + self._timetable.delays.block

    def _take_harvest(self, call: Call | None) -> None:
        self._sleeper.charge(self._meter.read(call.cycle if call else 0))
        if call and self._meter.skips:
            start = call.cycle * self._timetable.length - self._times.lead(
                call.cold and self._sleeper.is_cold
            )
            self._sleeper.sleep_until(start / self._settings.sample_rate_hz)

    def _stay_awake(self, stream: SampleStream, searcher: Searcher, call: Call) -> None:
        sleeper, paid_until = self._sleeper, stream.now
        deadline = stream.now + self._times.samples(call.longest + 1, not self._warm)

        def pay(block: np.ndarray) -> None:
            nonlocal paid_until
            duration_s, paid_until = (stream.now - paid_until) / self._settings.sample_rate_hz, stream.now
            if not sleeper.stay_awake(duration_s) or stream.horizon >= deadline:
                raise _Asleep

        self._report_sleep(call.cycle, wakes=1)
        self._harvested_asleep_j, sleeper.harvested_j = sleeper.harvested_j, 0.0
        self._confirmed, self._pilots = None, {}
        if not self._warm:
            stream.forget_calibration()
            self._transmitter.level(stream, self._settings.sensor_limit_w[self._index])
        stream.restart()
        self._device.take_faults()  # of samples that were lost while it slept
        stream.watcher = pay
        with suppress(_Asleep):
            super()._live(stream, searcher)

    def _fall_asleep(self, stream: SampleStream, call: Call) -> None:
        """Its radio runs on until what it has been given is out."""
        self._control.send(Report(cycle=self._unreported, sounding=None))
        for cycle, sent in self._pilots.items():
            start = cycle * self._timetable.length + self._own_pilots.start
            if sent and self._clock.port.tx_position(start) >= stream.horizon:
                self._account.cancel_pilots(sent.energy_j)
        stream.cancel()
        self._sleeper.stay_awake(self._timetable.delays.latency / self._settings.sample_rate_hz)
        died = None if self._sleeper.capacitor.alive else "it browned out while it was awake"
        self._report_sleep(max(self._unreported, call.cycle), call_over=call.number, silent_because=died)

    def _report_sleep(self, cycle: int, **fields: Any) -> None:
        self._report(cycle, **self._sleeper.take_account(), **fields)

    def _is_as_before(self, stream: SampleStream) -> bool:
        """Its memory serves for the first search of a wake."""
        return (self._warm and stream.now == stream.rx_valid_from) or super()._is_as_before(stream)

    def _take_order(self, order: Order) -> None:
        if order.asleep:
            raise _Asleep
        super()._take_order(order)
