"""The fast path of `direct` for a few single-antenna sensors.

With unit channels h_k, the minimiser of `J = ‖f‖² Σ w_k / |h_kᴴ f|²` is `f = Σ c_k h_k` with
`c_k ∝ w_k y_k / |y_k|⁴`, where `y = Γ c` and Γ is the K by K Gram matrix. Each step takes the phase
of that rule whole and a third of its log-magnitude, which damps the magnitudes' slope of -3.
"""

import numpy as np

from optimizer.arrays import Array, squared
from optimizer.relaxation import largest_eigenvalue

# Steps between checks of the bound. Most draws pass the first.
_STAGES = (12, 12, 24, 48)
_GAP = 1e-6  # relative to the bound: 4e-6 dB, far inside the 0.01 dB that counts as optimal


def iterate(channels: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Minimise `Σ w_k / |h_kᴴ f|²` over unit f, for (B, K, N) channels and (B, K) weights.

    Returns:
        f, (B, N); a lower bound on the minimum, (B,); and whether f meets that bound, (B,).
        Where it does not, f may be anything, even NaN.
    """
    gram = channels.conj() @ channels.mT
    lengths = np.sqrt(gram.diagonal(axis1=1, axis2=2).real)
    gram /= lengths[:, :, None] * lengths[:, None]
    weights = weights / (lengths * lengths)
    scale = weights.max(-1)
    weights /= scale[:, None]

    magnitudes = weights**0.25
    mix = magnitudes * np.exp(1j * np.angle(gram[np.arange(len(gram)), :, weights.argmax(-1)]))
    result, bound = np.empty_like(mix), np.empty(len(mix))
    certified, open_draws = np.zeros(len(mix), bool), np.arange(len(mix))
    for steps in _STAGES:
        for _ in range(steps):
            seen = (gram @ mix[..., None])[..., 0]
            pull = np.cbrt(squared(mix) * weights)
            mix = seen * (pull / squared(seen))
        seen = (gram @ mix[..., None])[..., 0]
        inverse = 1 / squared(seen)
        cost, size = np.vecdot(weights, inverse), np.vecdot(mix, seen).real
        spread = np.sqrt(weights) * inverse / cost[:, None]
        floor = 1 / largest_eigenvalue(gram * (spread[:, :, None] * spread[:, None]))
        result[open_draws], bound[open_draws] = mix / np.sqrt(size)[:, None], floor
        done = np.abs(cost * size - floor) <= _GAP * floor
        certified[open_draws] = done
        if done.all():
            break
        open_draws, gram, weights, mix = open_draws[~done], gram[~done], weights[~done], mix[~done]
    return ((result / lengths)[:, None] @ channels)[:, 0], bound * scale, certified
