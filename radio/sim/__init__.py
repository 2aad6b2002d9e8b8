"""The simulated world. True channels, clock errors and noise exist here and nowhere else."""
