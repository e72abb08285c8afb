import numpy as np
import pytest

from gpuclean.io import patching
from gpuclean.io.recording import FormatError


@pytest.mark.parametrize("seed", range(20))
def test_patches_in_any_order_add_up_as_in_memory(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(patching, "_BLOCK_BYTES", 37)
    rng = np.random.default_rng(seed)
    expected = rng.integers(0, 256, 1000, np.uint8)
    (tmp_path / "a").write_bytes(original := expected.tobytes())
    copy = patching.PatchedCopy(tmp_path / "a", tmp_path / "b")
    for start, stop in np.sort(rng.integers(0, 1001, (seed % 5, 2))).tolist():
        with copy.patch(start, content := np.empty(stop - start, np.uint8)):
            content += 1
        expected[start:stop] += 1
    copy.finish()
    assert (tmp_path / "b").read_bytes() == expected.tobytes()
    assert (tmp_path / "a").read_bytes() == original


def test_a_source_that_shrinks_is_an_error(tmp_path):
    (tmp_path / "a").write_bytes(bytes(100))
    copy = patching.PatchedCopy(tmp_path / "a", tmp_path / "b")
    (tmp_path / "a").write_bytes(bytes(50))
    with pytest.raises(FormatError, match="became shorter"):
        copy.finish()
