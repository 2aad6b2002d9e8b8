"""What feeds a supply: the received samples, the simulated room, or an instrument that reads a rectenna."""

from radio.devices.meters.bank import MeterBank
from radio.devices.meters.dc_meter import DcMeter, function_meter, open_meter
from radio.devices.meters.errors import MeterError, MeterFault
from radio.devices.meters.settings import MeterSettings

__all__ = [
    "DcMeter",
    "MeterBank",
    "MeterError",
    "MeterFault",
    "MeterSettings",
    "function_meter",
    "open_meter",
]
