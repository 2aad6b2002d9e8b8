"""Numerical studies: single designs, the machinery of sweeps, and the paper's figures."""
