"""A sensor: it follows the server, harvests, and sends its readings."""
