"""From readings to symbols at a sensor, and from summed symbols to results at the server."""
