"""Compiling the medium's loops when numba's cache or settings are in the way."""

import numba
import pytest

from radio.errors import SettingError
from radio.sim.compiled import compiled


def double(number):
    return 2 * number


@pytest.mark.slow
@pytest.mark.parametrize(("suffix", "kept"), [("nbi", 0), ("nbc", 0), ("nbi", 40), ("nbc", 500)])
def test_a_damaged_cache_is_passed_over_and_then_filled_again(monkeypatch, tmp_path, suffix, kept):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    build = compiled("i8(i8)")
    build(double)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:kept])
    assert [build(double)(21) for _ in range(2)] == [42, 42]
    assert build(double).stats.cache_hits


def test_a_disabled_compiler_is_named(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.raises(SettingError, match="Unset NUMBA_DISABLE_JIT"):
        compiled("i8(i8)")(double)
