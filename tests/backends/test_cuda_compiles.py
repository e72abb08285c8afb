"""The kernels under the compiler that CuPy uses, which needs no GPU."""

import importlib.util
import re

import numpy as np
import pytest

import gpuclean
from gpuclean.backends import selection
from gpuclean.backends.cupy import sources
from tests.helpers import ROOT, need

FILES = sorted(set(sources.KERNELS.values()))


@pytest.fixture(scope="module")
def compile_for():
    need(importlib.util.find_spec("cupy"), "CuPy and NVRTC: pip install '.[nvrtc]'")
    from cupy_backends.cuda.libs import nvrtc

    def run(code, dtype, architecture):
        program = nvrtc.createProgram(code, "kernel.cu", (), ())
        try:
            options = [*sources.options(np.dtype(dtype)), f"-arch=sm_{architecture}"]
            nvrtc.compileProgram(program, [*options, "--ptxas-options=-v"])
            return nvrtc.getPTX(program).decode(), nvrtc.getProgramLog(program)
        finally:
            nvrtc.destroyProgram(program)

    return run


@pytest.mark.parametrize("architecture", [75, 80, 90, 120])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("file", FILES)
def test_compiles_without_spills_or_stray_doubles(compile_for, file, dtype, architecture):
    ptx, log = compile_for(sources.source(file), dtype, architecture)
    kernels = [name for name, home in sources.KERNELS.items() if home == file]
    assert sorted(re.findall(r"\.entry (\w+)", ptx)) == sorted(kernels)
    assert re.findall(r"(\d+) bytes spill", log) == ["0", "0"] * len(
        re.findall("Function properties", log)
    )
    assert log.count("Function properties") >= len(kernels)
    assert (".f64" in ptx) == (dtype == "float64")


def test_a_stray_double_would_show(compile_for):
    code = sources.source("shift_window.cu").replace("value.x * weight", "real(value.x * 0.1)")
    assert ".f64" in compile_for(code, "float32", 80)[0]


def test_cupy_has_every_array_function_that_we_call():
    need(importlib.util.find_spec("cupy"), "CuPy: pip install '.[nvrtc]'")
    xp = importlib.import_module("array_api_compat.cupy")
    code = "".join(path.read_text() for path in (ROOT / "gpuclean").rglob("*.py"))
    called = set(re.findall(r"\bxp\.(\w+)", code))
    assert len(called) > 30
    assert {name for name in called if not hasattr(xp, name)} == set()


def test_without_a_gpu_auto_stays_on_the_cpu():
    if not selection.problem("cupy"):
        pytest.skip("this machine has a working GPU")
    assert selection.host_backend("auto", 2**40) == "numba"
    with pytest.raises(ValueError, match=r"not available: .+gpuclean\[cuda"):
        gpuclean.clean(np.ones(300), 128.0, backend="cupy")
