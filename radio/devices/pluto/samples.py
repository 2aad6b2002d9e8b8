"""Between blocks (channels, n) in full-scale units and the converters' int16, whose channels interleave.

`excess` (channels, 1) is each chain's full-scale amplitude over the common one.
"""

import numpy as np

_COUNTS = 2048  # full scale of the 12-bit converters
_DAC_SHIFT = 16  # the converter takes the top 12 bits of 16
_REACH = 1 - 1 / _COUNTS  # a modulus that rounding cannot take past full scale


def encode(block: np.ndarray, excess: np.ndarray) -> bytes | None:
    """None if a sample is not finite. Limiting the modulus is what holds the ceiling."""
    if block.shape[1] > 1 and not block.strides[1]:  # a view of one constant column
        column = encode(block[:, :1], excess)
        return column and column * block.shape[1]
    modulus = np.abs(block)
    if not np.isfinite(peak := modulus.max()):
        return None
    if peak > _REACH:
        block = block / np.maximum(modulus / _REACH, 1)
    parts = np.ascontiguousarray(block, np.complex64).view(np.float32) * (_COUNTS / excess)
    counts = np.rint(parts, out=parts).astype("<i2")
    counts *= _DAC_SHIFT
    pairs = counts.view(np.int32)
    return (pairs if len(pairs) == 1 else np.stack(list(pairs), axis=1)).tobytes()


def decode(data: bytes, excess: np.ndarray) -> np.ndarray:
    pairs = np.frombuffer(data, np.int32).reshape(-1, len(excess))
    parts = np.ascontiguousarray(pairs.T).view("<i2").astype(np.float32)
    parts *= excess / _COUNTS
    if excess.max() > 1:
        parts.clip(-1, 1, out=parts)
    return parts.view(np.complex64)
