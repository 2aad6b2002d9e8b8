"""The channels' gains over time, which the medium and the model back end share."""

import numpy as np

from radio.sim.world import World


class Fading:
    """The gains (2, paths, K, N, M) of the uplink and the downlink, on a coarse grid of air times.

    Between two points of the grid they lie on a straight line. Still gains have one point.
    """

    def __init__(self, world: World, seed: np.random.SeedSequence) -> None:
        self._world = world
        self._entropy = seed.generate_state(4).tolist()
        self._grid_s = world.channels.grid_s or 0.0
        self.grid = self._grid_s * world.sample_rate_hz
        """In samples, and zero if nothing moves."""
        self._origin: float = world.first_draw_cycle * world.cycle_samples
        self.realisation: int | None = None
        self._points: dict[int, np.ndarray] = {}

    @classmethod
    def of(cls, world: World) -> "Fading":
        """With the seed that the medium gives its own."""
        return cls(world, np.random.SeedSequence(world.seed).spawn(1)[0].spawn(1)[0])

    def place(self, time: float) -> tuple[int, float]:
        """The last point of the grid, and the share of the way to the next."""
        point, share = divmod((time - self._origin) / self.grid, 1) if self.grid else (0, 0.0)
        return int(point), share

    def enter(self, cycle: int) -> None:
        """Take the channel realisation of that cycle."""
        world = self._world
        coherence = None if self.grid else world.coherence_cycles
        realisation = (cycle - world.first_draw_cycle) // coherence if coherence else 0
        if realisation != self.realisation:
            self.realisation, self._points = realisation, {}
            rng = np.random.default_rng([*self._entropy, realisation % 2**32])
            self._gains = world.channels.draw(realisation, rng, self.place(0)[0] * self._grid_s)

    def ends(self, point: int) -> list[np.ndarray]:
        """At that point and, if they move, the next. They are made in order, and kept until forgotten."""
        wanted = range(point, point + (2 if self.grid else 1))
        for number in range(next(reversed(self._points), point - 1) + 1, wanted.stop):
            self._points[number] = np.array(self._gains(number * self._grid_s))
        return [self._points[number] for number in wanted]

    def keep_from(self, point: int) -> None:
        """No earlier point will be asked for."""
        self._points = {number: gains for number, gains in self._points.items() if number >= point}
        self.ends(point)

    def skip(self, time: float, duration_s: float, instants: int) -> np.ndarray:
        """Let `duration_s` pass at that air time.

        Returns the downlink at the first antenna of each sensor, (instants, K, N), in equal parts of it.
        """
        if not self.grid:
            return np.repeat(self.at(time)[None, 1, ..., 0].sum(axis=1), instants, axis=0)
        point = self.place(time)[0]
        made = max(self._points, default=point)
        points = max(round(duration_s / self._grid_s), made - point)
        shares = (np.arange(instants) + 0.5) / instants
        times_s = (made + shares * (point + points - made)) * self._grid_s
        self._origin -= points * self.grid
        self._points = {}
        return np.array([self._gains(time_s)[1][..., 0].sum(axis=0) for time_s in times_s])

    def at(self, time: float) -> np.ndarray:
        point, share = self.place(time)
        first, *later = self.ends(point)
        return first + share * (later[0] - first) if later else first
