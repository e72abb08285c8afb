"""The kernels under the compiler that CuPy uses, which needs no GPU."""

import re

import numpy as np
import pytest

from benchmarks.kernels import SOURCES, compile_for
from tests.helpers import ROOT, python

pytestmark = pytest.mark.usefixtures("cupy")


@pytest.mark.parametrize("architecture", [75, 80, 86, 90, 100, 120])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("source", SOURCES, ids=lambda source: source.file)
def test_compiles_without_spills_or_stray_doubles(source, dtype, architecture):
    ptx, usage = compile_for(source.code, np.dtype(dtype), architecture)
    assert sorted(usage) == sorted(source.kernels)
    assert {name: used.spilled for name, used in usage.items()} == dict.fromkeys(usage, 0)
    assert (".f64" in ptx) == (dtype == "float64")


def test_every_file_is_compiled():
    files = {path.relative_to(ROOT / "kernels").as_posix() for path in ROOT.glob("kernels/**/*.cu")}
    assert files == {source.file for source in SOURCES}


def test_a_stray_double_would_show():
    code = SOURCES[1].code.replace("value.x * weight", "real(value.x * 0.1)")
    assert ".f64" in compile_for(code, np.dtype("f4"), 80)[0]


def test_cupy_has_every_array_function_that_we_call():
    import array_api_compat.cupy as xp

    code = "".join(path.read_text() for path in (ROOT / "gpuclean").rglob("*.py"))
    called = set(re.findall(r"\bxp\.(\w+)", code))
    assert len(called) > 30
    assert {name for name in called if not hasattr(xp, name)} == set()


@pytest.mark.usefixtures("mock")
def test_without_a_driver_auto_stays_on_the_cpu():
    said = python(
        "from gpuclean.backends import selection\n"
        "print(selection.host_backend('auto', 1e9), selection.problem('cupy'))"
    )
    assert said.startswith("numba CuPy is installed, but finds no driver or GPU")
