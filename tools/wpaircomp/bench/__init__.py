"""A bench of real or virtual radios: its description, its calibration and its checks."""
