"""Pure functions on samples. A grid is (..., symbols, subcarriers); a waveform is (..., samples)."""
