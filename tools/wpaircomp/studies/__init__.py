"""Numerical studies of the optimizer: single designs, sweeps and the paper's figures."""
