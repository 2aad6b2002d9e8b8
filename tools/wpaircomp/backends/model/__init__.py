"""The `model` back end: the link on symbols alone, with no waveforms, processes or sockets."""
