"""The server's receive gain. A change spoils the sounding before it, and so costs the rounds in the air."""

from radio.aircomp.precoding import RX_CREST
from radio.nodes.stream import SampleStream

_FADING_ROOM = 10.0  # left above the pilots' peaks, for rounds with a better channel
_PAYLOAD_ROOM = 4.0  # a payload needs less, because the planner can turn it down
_HIDDEN_BY_CLIPPING = 10.0  # by which a clipped peak is taken to be louder than it shows
_LARGEST_RISE = 1e4  # of the gain in one step, since a converter that rounds everything away hears no level
_BACK_OFF = 100.0  # after clipping that lasts
_WORTH_RAISING = 30.0  # a smaller gain in level would not repay the rounds that it costs


def full_scale_for(peak_w: float, loudest_payload_w: float) -> float:
    """From the highest peak of the pilots, and the mean power of a trial design's payload."""
    return max(_FADING_ROOM * peak_w, _PAYLOAD_ROOM * RX_CREST * loudest_payload_w)


class GainSetter:
    """It puts up with clipping in `patience` soundings in a row, which may be a burst of interference."""

    def __init__(self, stream: SampleStream, patience: int) -> None:
        self.level_w = stream.rx_full_scale_w
        self.changes = 0
        self._patience = patience
        self._stream = stream
        self._usual_w = 0.0
        self._clips = 0

    def set_up(self, peak_w: float, clipped: bool, loudest_payload_w: float) -> None:
        """Follow what was heard in a cycle of the set-up."""
        wanted_w = full_scale_for(peak_w * (_HIDDEN_BY_CLIPPING if clipped else 1), loudest_payload_w)
        self._usual_w = max(wanted_w, self.level_w / _LARGEST_RISE)
        self._set(self._usual_w)

    def keep(self, peak_w: float, clipped: bool) -> str | None:
        """Between rounds. Says what was wrong with this cycle's sounding, if anything."""
        self._clips = self._clips + 1 if clipped else 0
        if clipped:
            if self._clips > self._patience:
                self._set(_BACK_OFF * self.level_w)
            return "the server's receiver clipped on the pilots"
        wanted_w = max(_FADING_ROOM * peak_w, self._usual_w)
        if self.level_w > _WORTH_RAISING * wanted_w:
            self._set(wanted_w)
            return "the server raised its receive gain again"
        return None

    def restore(self) -> None:
        self._set(self.level_w)

    def _set(self, level_w: float) -> None:
        self.level_w = level_w
        self.changes += 1
        self._stream.set_rx_full_scale(level_w)
