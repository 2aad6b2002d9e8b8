"""A lab's script: it sends a tone, says so, and then ends as its second argument says."""

import gc
import os
import signal
import sys
import threading

import numpy as np

from radio.devices.pluto.device import PlutoDevice
from radio.devices.pluto.settings import PlutoSettings
from radio.devices.pluto.transceiver import Transceiver

ending = sys.argv[2]
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
signal.signal(signal.SIGHUP, signal.SIG_DFL)
device = PlutoDevice(PlutoSettings.model_validate_json(sys.argv[1]), threading.Event())
device.set_tx_full_scale(0)
device.start(4000)
for number in range(10**6 if ending.startswith("SIG") else 30):
    device.write(0.5 * np.exp(0.25j * np.pi * np.arange(4000))[None])
    if number >= 5:
        device.read()
    if number == 29:
        print("sending", flush=True)

if ending == "close":
    device.close()
    os._exit(0)
elif ending == "exception":
    raise ZeroDivisionError
elif ending == "garbage":
    cycle = [device]
    cycle.append(cycle)
    del cycle, device
    gc.collect()
elif ending == "Ctrl-C while closing":
    silence = Transceiver.silence
    Transceiver.silence = lambda *arguments: signal.raise_signal(signal.SIGINT) or silence(*arguments)
    device.close()
