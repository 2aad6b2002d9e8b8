"""The TDD engine of firmware v0.38 and later, as far as it can stop ordinary streams."""

from radio.sim.pluto.attribute_values import parse
from radio.sim.pluto.context import Context


class TddEngine:
    """Its outputs rest at the polarities that held when it last ran, which no attribute shows.

    That is `axi_tdd_channel.sv`. The Pluto's `system_bd.tcl` has channel 1 hold back the receive stream
    while it is low. Channel 2 does so for the transmit stream, but in v0.38 stops it while high. The pulses
    of a running engine are not modelled.
    """

    def __init__(self, context: Context) -> None:
        self.device = next((d for d in context.devices.values() if d.label == "iio-axi-tdd-0"), None)
        self._passing = {False: "1", True: "0" if context.attributes.get("fw_version") == "v0.38" else "1"}
        self._resting = dict(self._passing)

    def passes(self, output: bool) -> bool:
        return self._resting[output] == self._passing[output]

    def write(self, attributes: dict[str, str], name: str, text: str) -> None:
        """`adi_axi_tdd_write_regs`. While it runs, `axi_tdd_regmap.sv` ignores a new polarity."""
        if self.device is None or (name == "polarity" and self.device.attributes.get("enable") == "1"):
            return
        attributes[name] = str(int(bool(parse(text, whole=True)))) if name in ("enable", "polarity") else text
        if self.device.attributes.get("enable") == "1":
            for output in self._resting:
                if channel := self.device.channels.get((f"channel{1 + output}", True)):
                    self._resting[output] = channel.attributes.get("polarity") or "0"
