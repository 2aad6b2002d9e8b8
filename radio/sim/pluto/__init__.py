"""A Pluto in software: an iiod server whose antennas are in the simulated medium."""

from radio.sim.pluto.server import VirtualPluto

__all__ = ["VirtualPluto"]
