"""The radios without the AirComp link: one Pluto sends a known sequence, and an array of two measures it.

For real radios, put their URIs in place of the virtual room's.
"""

import numpy as np

import radio

LENGTH = 4096
CARRIER_HZ = 915e6
POWER_W = 1e-5  # -20 dBm
PATH_LOSSES_DB = np.array([30, 36, 42, 48])  # imposed on the virtual room, and measured below

# A periodic chirp over half of the band, without the carrier's own bin.
bins = np.fft.fftfreq(LENGTH, 1 / LENGTH)
spectrum = np.exp(-2j * np.pi * bins**2 / LENGTH) * (np.abs(bins) < LENGTH / 4) * (bins != 0)
sequence = np.fft.ifft(spectrum)
sequence *= np.sqrt(POWER_W / np.mean(np.abs(sequence) ** 2))


def sound(samples):
    """Each antenna's path loss in dB, and its arrival in samples after the first antenna's."""
    finer = 64
    cross = np.fft.fftshift(np.fft.fft(samples) * np.fft.fft(sequence).conj(), axes=1)
    response = np.abs(np.fft.ifft(cross, finer * LENGTH)) * finer / (LENGTH * POWER_W)
    arrivals = response.argmax(axis=1) / finer
    return -20 * np.log10(response.max(axis=1)), (arrivals - arrivals[0] + LENGTH / 2) % LENGTH - LENGTH / 2


with (
    radio.virtual_plutos(2, channels=2, gains=10 ** (-PATH_LOSSES_DB / 20)) as room,
    radio.open_radio(room.array, channels=2, carrier_hz=CARRIER_HZ, transmit=True) as array,
    radio.open_radio(room.remotes[0], carrier_hz=CARRIER_HZ, transmit=True) as sender,
):
    array.align()
    array.set_rx_full_scale(-40)
    sender.send(sequence, repeat=True)
    _, unaligned = sound(array.capture(LENGTH, aligned=False).samples)
    losses_db, arrivals = sound(array.capture(LENGTH).samples)

print("antenna  path loss, dB  arrival, samples  without alignment")
for antenna, row in enumerate(zip(losses_db, arrivals, unaligned, strict=True), 1):
    print("{:7}  {:13.1f}  {:16.2f}  {:17.2f}".format(antenna, *row))
