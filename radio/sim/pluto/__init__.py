"""A virtual Pluto: an iiod server whose antennas are in the medium.

It is a Pluto in 1r1t or 2r2t, or for three or four channels an FMComms5. It models what can trip a client up:

- A bad value gets EINVAL. Gains move in steps of 0.25 and 1 dB and frequencies in the synthesizer's, and the
  rate reads one low. Tuning gives the chains new phases (`chip`).
- It powers up at 2.4 GHz, under automatic gain control, with a crystal correction of its own (`boards`).
- The low four bits of a sent sample are lost. The tone generator takes over when a buffer closes, or when its
  `raw` is written (`hardware`).
- Kernel blocks are stale after a pause, and their number outlasts the client. An underflow sends zeros and an
  overflow drops samples. Only a status bit says so, and the next read clears that of an overflow (`dma`).
- A second client may open a running buffer, which is then made anew for the channels of both (`hardware`).
- A receiver over 100 MHz from its last DC calibration has an offset that grows with its gain (`chip`).
- A calibration sends a tone at half of full scale and full gain, which is an assumed level, even when muted
  or powered down. More than 100 MHz from the last one, leakage and image are worse by `uncalibrated_db`.
- Both streams get the gain, response and delay of the FIR taps that were loaded, in every profile (`fir`).
  The analog filters are the medium's.
- A link of limited throughput starts the transmit stream late, and loses what it cannot carry (`usb`).
- Tests can inject a short read, a late reply, USB's errors, a stalled receiver, a dropped link, a missing
  clock, a slow calibration or firmware that rejects filters (`iiod`).
"""
