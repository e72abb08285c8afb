"""The logic of ``python -m benchmarks.gpu``. Only a real GPU can make it pass."""

import json
import subprocess
import sys

import numpy as np
import pytest

from benchmarks.gpu import __main__ as first_run
from benchmarks.gpu.material import agreement
from benchmarks.gpu.parts import PREFIX
from tests import gpusim
from tests.helpers import ROOT

PASSED = {"name": "a", "passed": True, "detail": "fine"}


def command(*arguments):
    words = [sys.executable, *map(str, arguments)]
    return subprocess.run(words, cwd=ROOT, capture_output=True, text=True, check=False)


@pytest.mark.usefixtures("mock")
def test_a_rehearsal_passes_its_checks_states_no_speed_and_fails(tmp_path):
    parts = [f"--only={part}" for part in ("steps", "graphs", "timings")]
    done = command("-m", "benchmarks.gpu", "--mock", *parts, "-o", tmp_path / "a.md")
    assert (done.returncode, done.stderr.strip()) == (1, first_run.verdict([], is_mock=True))
    written = (tmp_path / "a.md").read_text()
    assert "| A fitted `Cleaner` as one CUDA graph | Passed |" in written
    assert " ms" not in written + done.stdout


@pytest.mark.usefixtures("mock")
def test_the_mock_is_refused():
    code = "from tests import gpusim as g; g.install(); from benchmarks.gpu import parts as p; "
    done = command("-c", code + "p.main('device')")
    assert "this is the tests' mock" in json.loads(done.stdout.removeprefix(PREFIX))["detail"]


@pytest.mark.skipif(gpusim.has_driver(), reason="this machine has a GPU")
def test_with_no_gpu_it_ends_at_once_with_the_cause(tmp_path):
    done = command("-m", "benchmarks.gpu", "-o", tmp_path / "a.md")
    assert (done.returncode, "'cupy' is not available" in done.stderr) == (1, True)


@pytest.mark.parametrize(
    ("ending", "cause"), [("time.sleep(60)", "stopped after 2 s"), ("os._exit(9)", "status 9")]
)
def test_a_part_that_hangs_or_crashes_keeps_its_records_and_fails(ending, cause):
    code = f"import os, time; print({PREFIX + json.dumps(PASSED)!r}, flush=True); {ending}"
    records = first_run.run_part([sys.executable, "-c", code, "part"], 2, lambda _: None)
    assert records[0] == PASSED
    assert cause in first_run.verdict(records, is_mock=False)
    assert not first_run.verdict(records[:1], is_mock=False)


def test_times_go_into_a_table_for_each_peer():
    timed = PASSED | {"name": "b", "ms": {"On the GPU": 1.234, "SciPy": 56.78}}
    expected = "| Work | On the GPU, ms | SciPy, ms |\n| --- | --- | --- |\n| b | 1.23 | 56.8 |\n"
    assert first_run.tables([PASSED, timed]).endswith(expected)


@pytest.mark.parametrize("wrong", [1.01, np.nan])
def test_a_wrong_result_does_not_agree(wrong):
    with pytest.raises(AssertionError, match="relative error"):
        agreement(np.full(4, wrong), np.ones(4))
