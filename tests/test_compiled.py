"""The cache of compiled loops."""

import numba
import pytest

from glmrate._compiled import compiled


def double(x):
    return 2 * x


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_written_again(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert compiled(double)(2) == 4
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(b"")
    assert compiled(double)(2) == 4
    again = compiled(double)
    assert again(2) == 4
    assert again.stats.cache_hits
