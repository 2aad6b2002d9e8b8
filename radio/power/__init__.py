"""Rectifiers, energy storage and loads, with no I/O."""
