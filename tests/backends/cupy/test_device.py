"""What is asked of the device: launches, waits, memory, streams and copies."""

import importlib
import logging

import numpy as np
import pytest

import gpuclean
from benchmarks.kernels import count, two_minutes_blocks, workloads
from gpuclean import batch
from gpuclean.backends import selection
from gpuclean.backends.base import Backend
from gpuclean.backends.cache import TABLES
from tests import gpusim
from tests.helpers import assert_close, read_edf, write_study

pytestmark = pytest.mark.usefixtures("mock")

#: Launches, waits, distinct kernels, and the bytes moved and held for each byte of input.
BUDGETS = {
    "steps": (70, 0, 25, 60, 12),
    "default-named": (70, 5, 25, 15, 4),
    "default-batch": (70, 5, 25, 15, 4),
    "default-fitted": (20, 0, 12, 10, 4),
    "default-rows": (20, 0, 12, 25, 12),
    "published": (15, 0, 10, 680, 135),
    "transform": (6, 0, 4, 3300, 1100),
}


def on(counts, what):
    return {(device, stream) for kind, device, stream in counts.queued if kind == what}


def memory_of(cupy, size):
    pool = cupy.cuda.MemoryPool()
    pool.set_limit(size=size)
    return cupy.cuda.using_allocator(pool.malloc)


def test_two_minutes_fill_a_large_gpu(mock):
    blocks = two_minutes_blocks()
    assert min(blocks["run_network"], blocks["follow_program"], blocks["decimate_finite"]) > 500
    assert min(blocks["back_project"], blocks["weighted_products"]) >= 128


@pytest.mark.parametrize("name", BUDGETS)
def test_budgets(name):
    function, data = workloads()[name]
    result, counts = count(function, data)
    assert_close(result, function(data, backend="numpy"), 5e-4)
    used = (
        counts.launches,
        counts.syncs,
        len(counts.kernels),
        counts.traffic / data.nbytes,
        counts.peak / data.nbytes,
    )
    assert np.less_equal(used, BUDGETS[name]).all(), used
    assert counts.syncs or (counts.uploads, counts.downloads) == (0, 0)
    smaller = count(*workloads(seconds=20, trials=4)[name])[1]
    assert (smaller.launches, smaller.syncs) == (counts.launches, counts.syncs)


def test_a_long_signal_sends_no_windows(cupy):
    x = cupy.asarray(np.random.default_rng(0).standard_normal(15360).astype("f4"))
    TABLES.clear()
    with gpusim.measure() as counts:
        gpuclean.stockwell(x, 256.0, fmax=2)
    assert (counts.to_device, TABLES.nbytes) == (0, 0)


@pytest.mark.parametrize(
    ("method", "named"), [("adaptive", True), ("adaptive", False), ("stockwell", False)]
)
def test_scratch_stays_within_max_memory(cupy, method, named):
    from gpuclean.backends.cupy.launching import PLANS

    function, data = workloads(trials=16)["default-batch" if named else "default-rows"]
    limit = 3_000_000 if named or method == "stockwell" else 400_000
    PLANS.clear()
    with gpusim.measure() as counts:
        cleaned = function(data, method=method, backend="cupy", max_memory=limit)
    assert counts.uploads > 2
    assert counts.peak <= limit
    assert_close(cleaned, function(data, method=method, backend="numpy"), 5e-4)


def test_host_chunks_are_copied_beside_the_work():
    function, data = workloads(trials=8)["default-rows"]
    function(data, backend="cupy", max_memory=400_000)
    with gpusim.measure() as counts:
        function(data, backend="cupy", max_memory=400_000)
    assert len(on(counts, "upload") | on(counts, "launch") | on(counts, "download")) == 3
    order = [what for what, *_ in counts.queued]
    assert order[:4] == ["upload", "record", "wait", "launch"]
    assert order[order.index("download") - 2 :][:2] == ["record", "wait"]
    assert order[: order.index("host wait")].count("upload") == 2


def test_work_follows_the_callers_stream_and_device(cupy):
    from tests.gpusim.libraries import plan_streams

    function, data = workloads(trials=4)["published"]
    plan_streams.clear()
    for number in (0, 1, 1):
        with cupy.cuda.Device(number):
            x, stream = cupy.asarray(data), cupy.cuda.Stream()
            stream.use()
        with gpusim.measure() as counts:
            assert function(x).device.id == number
        with cupy.cuda.Device(number):
            cupy.cuda.Stream.null.use()
        assert on(counts, "launch") == {(number, stream.ptr)}
    assert {len(streams) for streams in plan_streams.values()} == {1}


@pytest.mark.parametrize("worker", range(3))
def test_workers_take_the_gpus_in_turn(monkeypatch, eeg, worker):
    monkeypatch.setattr(Backend, "worker_number", None)
    selection.prefer_gpu(worker)
    with gpusim.measure() as counts:
        gpuclean.clean(eeg.data[:1], eeg.sfreq, backend="cupy")
    assert {device for device, _ in on(counts, "launch")} == {worker % 2}


def test_chunks_shrink_when_memory_runs_out(cupy):
    function, data = workloads(trials=16)["published"]
    data = data.astype(float)
    with memory_of(cupy, 20 * 2**20), gpusim.measure() as counts:
        cleaned = function(data, backend="cupy")
    assert counts.by_name["masked_means"] > 1
    assert_close(cleaned, function(data, backend="numpy"), 1e-10)


def test_auto_uses_a_gpu_only_for_a_job_that_repays_it(monkeypatch, eeg):
    for threshold, used in ((selection._WORTH_A_GPU, False), (1e-9, True)):
        monkeypatch.setattr(selection, "_WORTH_A_GPU", threshold)
        with gpusim.measure() as counts:
            gpuclean.clean(eeg.data, eeg.sfreq, ch_names=eeg.ch_names)
        assert bool(counts.launches) == used


@pytest.mark.parametrize("files", [False, True])
def test_a_full_gpu_leaves_the_job_to_the_cpu(cupy, monkeypatch, caplog, tmp_path, eeg, files):
    study = write_study(tmp_path / "in", 1)

    def job(backend):
        if not files:
            return gpuclean.clean(eeg.data, eeg.sfreq, backend=backend)
        batch.clean_files(study, tmp_path / backend, backend=backend, jobs=1)
        return np.array(read_edf(next((tmp_path / backend).rglob("*.edf"))))

    monkeypatch.setattr(selection, "_WORTH_A_GPU", 1e-9)
    with memory_of(cupy, 1), caplog.at_level(logging.WARNING, "gpuclean"):
        cleaned = job("auto")
        if not files:
            with pytest.raises(MemoryError):
                job("cupy")
    assert "the CPU goes on" in caplog.text
    assert_close(cleaned, job("numpy"), 1e-3)


def test_an_old_cupy_is_left_alone(cupy, monkeypatch):
    monkeypatch.setattr(cupy, "__version__", "13.6.0")
    assert "14 is needed" in selection._problem.__wrapped__("cupy", 0)


def test_the_callers_stream_and_device_are_kept(cupy, eeg):
    (stream := cupy.cuda.Stream(non_blocking=True)).use()
    try:
        gpuclean.clean(eeg.data[:1], 128.0, backend="cupy")
        assert cupy.cuda.get_current_stream() == stream
    finally:
        cupy.cuda.Stream.null.use()
    with cupy.cuda.Device(last := cupy.cuda.runtime.getDeviceCount() - 1):
        signal = cupy.asarray(eeg.data[:1, :64])
    assert gpuclean.istockwell(gpuclean.stockwell(signal)).device.id == last


@pytest.mark.usefixtures("mock")
def test_events_wait_for_the_stream_that_computed_them(cupy, eeg):
    with gpusim.measure() as counts:
        with cupy.cuda.Stream(non_blocking=True) as stream:
            parts = gpuclean.separate(cupy.asarray(eeg.data[:1]), 128.0)
        done = len(counts.queued)
        assert len(parts.events)
    assert (counts.queued[done - 1], counts.queued[done][0]) == (
        ("record", 0, stream.ptr),
        "host wait",
    )


def test_a_worker_keeps_to_its_own_gpu(cupy, mock, monkeypatch, eeg):
    monkeypatch.setattr(cupy.cuda.runtime, "getDeviceCount", lambda: 2)
    monkeypatch.setattr(Backend, "worker_number", 1)
    try:
        gpuclean.clean(eeg.data[:1, :512], eeg.sfreq, backend="cupy")
        assert cupy.cuda.Device().id == 1
    finally:
        cupy.cuda.Device(0).use()


def test_exclusive_gpus_limit_the_workers_and_are_not_probed(cupy, mock, monkeypatch):
    monkeypatch.setattr(cupy.cuda.runtime, "deviceGetAttribute", lambda *_: 3)
    monkeypatch.setattr(selection, "problem", None)
    assert selection.gpu_processes() == cupy.cuda.runtime.getDeviceCount()


def test_the_hosts_share_of_a_file_uses_the_cpu_kernels(cupy):
    assert selection.beside(selection.create("cupy")).name == "numba"


def test_new_lengths_cost_no_wait_and_keep_their_tables(cupy, eeg):
    parts = [cupy.asarray(eeg.data[:2, : 300 + 32 * n].astype("f4")) for n in range(6)]
    uploads = []
    for part in parts * 2:
        with gpusim.measure() as counts:
            gpuclean.clean(part, 128.0)
        assert counts.syncs == 0
        uploads.append(counts.uploads)
    assert (min(uploads[:6]) > 0, max(uploads[6:])) == (True, 0)


def test_another_stream_waits_for_a_table_that_is_on_its_way(cupy):
    uploaded = importlib.import_module("gpuclean.backends.cupy.tables").Uploaded(np.ones(3))
    uploaded._arrival = type("Late", (cupy.cuda.Event,), {"done": False})()
    with cupy.cuda.Stream(non_blocking=True) as stream, gpusim.measure() as counts:
        uploaded.array()
    assert counts.queued == [("wait", 0, stream.ptr)]


def test_a_batch_from_the_host_goes_up_once():
    function, data = workloads(trials=4)["default-batch"]
    function(data, backend="cupy")
    with gpusim.measure() as counts:
        function(data, backend="cupy")
    assert counts.to_device < 1.2 * data.nbytes


def test_a_fitted_cleaner_becomes_one_graph_that_follows_its_input(cupy):
    function, data = workloads(trials=2)["default-fitted"]
    batches = [np.roll(data, 50 * shift, axis=-1) for shift in range(4)]
    results = [function(cupy.asarray(trials)) for trials in batches[:3]]
    TABLES.clear()
    given = cupy.asarray(batches[3])
    with gpusim.measure() as counts:
        results.append(function(given))
    assert (counts.by_name["a graph"], counts.syncs, counts.uploads) == (1, 0, 0)
    assert counts.launches <= 3  # The others copy the input and the result.
    for trials, result in zip(batches, results, strict=True):
        assert_close(result.get(), function(trials, backend="numpy"), 5e-4)


def test_a_graph_that_gives_another_result_is_not_used(cupy, caplog):
    from gpuclean.backends.cupy.graphs import replayed

    offsets = iter(range(10))
    owner = object()
    results = [replayed(owner, lambda x: x + next(offsets), cupy.zeros(3)) for _ in range(4)]
    assert [int(each[0]) for each in results] == [0, 1, 4, 5]
    assert "another result" in caplog.text


def test_marks_and_the_assessment_leave_the_signals_on_the_device(cupy):
    signals = np.random.default_rng(0).normal(0, 10, (2, 2400 * 256)).astype("f4")
    signals[:, 70_000:70_200] *= 50
    given = cupy.asarray(signals)
    options = {"sfreq": 256, "ch_names": ["Fp1", "Cz"]}
    with gpusim.measure() as counts:
        found = gpuclean.assess(given, **options)
        marks = gpuclean.separate(given, method=None, mark=True, **options).bad_spans
    assert counts.to_host < 0.4 * signals.nbytes
    assert list(found.bad_spans) == list(gpuclean.assess(signals, **options).bad_spans) != []
    assert len(marks) == 1
