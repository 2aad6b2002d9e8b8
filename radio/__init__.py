"""The radio link: waveforms, devices, the server and sensor nodes, and a simulated medium."""
