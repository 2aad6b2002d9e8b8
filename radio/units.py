"""Decibel conversions. Levels in dBm are referred to 1 mW."""

import math

BOLTZMANN_J_PER_K = 1.380649e-23
LIGHT_SPEED_M_PER_S = 299_792_458.0


def db_to_ratio(level_db: float) -> float:
    return 10 ** (level_db / 10)


def ratio_to_db(ratio: float) -> float:
    return 10 * math.log10(ratio) if ratio > 0 else -math.inf


def dbm_to_w(level_dbm: float) -> float:
    return 1e-3 * db_to_ratio(level_dbm)


def w_to_dbm(power_w: float) -> float:
    return ratio_to_db(power_w / 1e-3)


def thermal_noise_w(bandwidth_hz: float, noise_figure_db: float) -> float:
    """Noise power k T B F, referred to the antenna, at the standard 290 K."""
    return BOLTZMANN_J_PER_K * 290.0 * bandwidth_hz * db_to_ratio(noise_figure_db)
