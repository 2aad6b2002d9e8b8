"""A Pluto in software: an iiod server whose antennas are in the simulated medium."""
