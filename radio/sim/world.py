"""Everything that the simulation knows and the nodes do not."""

from typing import Literal

from radio.sim.amplifiers import Amplifiers
from radio.sim.channels import Channels
from radio.sim.profiles import Impairments
from radio.sim.rectennas import RectennaModel
from radio.wire import Array, Message, Record


class AirFault(Record):
    """Something that goes wrong from `start` to `end`, in samples of the clock that cycles are cut by."""

    kind: Literal["lost-tx-samples", "lost-rx-samples", "interference", "clipping", "fade"]
    start: int
    end: int
    radio: str
    size: float
    """Samples lost, watts of interference at each antenna, or the power ratio of an overload or a fade."""


class World(Record):
    seed: int
    carrier_hz: float
    sample_rate_hz: float
    noise_w: float
    """Per antenna, over the whole sample rate."""
    channels: Channels
    coupling_db: float
    """From any of the server's transmitters to any of its own receivers."""
    coupling_by_distance: bool = False
    """If so, that holds for a channel's own antennas and their neighbours, and falls as in free space."""
    impairments: Impairments
    server_radios: dict[str, int]
    """Names and numbers of channels. The first one's transmit stream is the clock that cycles are cut by."""
    sensor_radios: tuple[str, ...]
    """At the first places of `channels`. Any further places have no radio."""
    cycle_samples: int
    first_draw_cycle: int
    coherence_cycles: int | None
    """Still channels are drawn anew after this many cycles, if ever, counting from `first_draw_cycle`."""
    watched: tuple[int, int]
    """The span of each cycle in which the sensors' energy is added up."""
    amplifiers: Amplifiers | None = None
    rectennas: tuple[RectennaModel, ...] = ()
    faults: tuple[AirFault, ...] = ()
    faults_by_round: bool = False
    """Whether they count rounds and not samples, because the sensors sleep between those."""

    @property
    def radios(self) -> dict[str, int]:
        """Every radio's number of channels, the server's first."""
        return self.server_radios | dict.fromkeys(self.sensor_radios, self.channels.shape[2])


class Truth(Message):
    """What really held at the end of one cycle. It goes to whoever scores the run, never to a node."""

    kind: Literal["truth"] = "truth"
    cycle: int
    uplink: Array
    downlink: Array
    """(K, N, M) at the carrier, from nominal converter to nominal converter, so with the chains' errors."""
    server_tx: Array
    server_rx: Array
    """(N,) those errors, as complex gains."""
    sent_j: Array
    """(K,) the energy of each sensor's samples within `World.watched`, at its nominal gain."""
    sent_in_all_j: Array
    """(K,) the same over the whole cycle, so with its pilots and any ranging burst."""
    radiated_w: dict[str, float]
    """Each radio's mean power at its ports over the cycle, leakage and all."""
