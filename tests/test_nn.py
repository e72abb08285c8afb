import pickle

import numpy as np
import pytest

import gpuclean
from gpuclean import simulate
from gpuclean.backends import selection
from tests.helpers import assert_close
from tests.pipeline.test_arrays import METHODS, NAMES

torch = pytest.importorskip("torch")
from torch.utils._python_dispatch import TorchDispatchMode  # noqa: E402

UNNAMED = [case for case, (_, named) in METHODS.items() if not named]


def epochs(count=3, seconds=2.0, dtype=torch.float32):
    made = simulate.recording(
        count * seconds, 128.0, ch_names=["Fp1"], blinks_per_minute=60 / seconds
    )
    return torch.tensor(made.data.reshape(count, 1, -1), dtype=dtype)


@pytest.mark.parametrize("seconds", [1, 6])
@pytest.mark.parametrize("case", UNNAMED)
def test_gradcheck_cleaning(case, seconds):
    x = epochs(1, seconds, torch.float64).requires_grad_()
    layer = gpuclean.nn.Clean(128.0, method=METHODS[case][0])
    assert not torch.allclose(layer(x), x)
    assert torch.autograd.gradcheck(layer, x, fast_mode=seconds > 1)


@pytest.mark.parametrize("case", METHODS)
def test_the_path_without_shortcuts_gives_the_same(case, eeg, monkeypatch):
    def result_and_gradient():
        x, (method, named) = torch.tensor(eeg.data, requires_grad=True), METHODS[case]
        cleaned = gpuclean.clean(x, 128.0, method=method, ch_names=NAMES if named else None)
        return cleaned, torch.autograd.grad(cleaned.square().sum(), x)

    expected = result_and_gradient()
    monkeypatch.setattr("gpuclean.backends.torch.backend.TorchBackend.possibly", lambda *_: True)
    torch.testing.assert_close(result_and_gradient(), expected)


def test_gradcheck_transform_and_inverse():
    x = torch.randn(2, 21, dtype=torch.float64, generator=torch.manual_seed(0), requires_grad=True)
    assert torch.autograd.gradcheck(lambda v: gpuclean.stockwell(v, analytic=True).values, x)
    assert torch.autograd.gradcheck(
        lambda v: gpuclean.istockwell(gpuclean.stockwell(v, fmax=0.3)), x
    )


@pytest.mark.parametrize("case", METHODS)
def test_gradients_stay_finite(case, eeg):
    x = torch.tensor(eeg.data, dtype=torch.float32)
    x[2], x[3, 500:], x[4, 100], x[5] = 0, 5, torch.nan, torch.inf
    x.requires_grad_()
    method, named = METHODS[case]
    cleaned = gpuclean.clean(x, 128.0, method=method, ch_names=NAMES if named else None)
    cleaned[torch.isfinite(x)].square().sum().backward()
    assert torch.isfinite(x.grad).all()
    assert x.grad[0].abs().sum() > 0


class OneDevice(TorchDispatchMode):
    """Rejects what a GPU would. The meta device itself rejects every host synchronisation."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        tensors = [t for t in torch.utils._pytree.tree_leaves((args, kwargs)) if torch.is_tensor(t)]
        if len({t.device for t in tensors if t.ndim}) > 1:
            raise RuntimeError(f"mixed devices in {function}")
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("samples", [256, 50_000])
@pytest.mark.parametrize("case", UNNAMED)
def test_meta_device(case, samples):
    x = torch.empty(2, 3, samples, device="meta", requires_grad=True)
    with OneDevice():
        cleaned = gpuclean.clean(x, 128.0, method=METHODS[case][0], picks=[0, 2])
        cleaned.sum().backward()
        back = gpuclean.istockwell(gpuclean.stockwell(x[..., :256], analytic=True))
    assert (cleaned.shape, cleaned.device.type, back.device.type) == (x.shape, "meta", "meta")


@pytest.mark.parametrize("shape", [(5, 8, 256), (8, 50_000)])
def test_a_named_batch_never_waits(shape):
    x = torch.empty(shape, device="meta", requires_grad=True)
    with OneDevice():
        gpuclean.nn.Clean(128.0, ch_names=[*NAMES[:7], "ECG"])(x).sum().backward()
    assert x.grad.shape == shape


def named_trials(eeg, dtype=torch.float64):
    return torch.tensor(eeg.data[:, :1536], dtype=dtype).reshape(8, 3, 512).transpose(0, 1)


@pytest.mark.parametrize("pooled", [False, True])
def test_gradcheck_through_the_scalp_maps(eeg, pooled):
    layer = gpuclean.nn.Clean(
        128.0, ch_names=NAMES, method=gpuclean.methods.Adaptive(pool_epochs=pooled)
    )
    assert torch.autograd.gradcheck(layer, named_trials(eeg).requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("case", [case for case in METHODS if case != "ica"])
def test_vmap(eeg, case):
    (method, named), x = METHODS[case], named_trials(eeg)
    layer = gpuclean.nn.Clean(128.0, method=method, ch_names=NAMES if named else None)
    torch.testing.assert_close(torch.func.vmap(layer)(x), torch.stack([layer(each) for each in x]))


@pytest.mark.parametrize("method", ["adaptive", "dwt"])
def test_reduced_precision_is_worked_around_and_never_changed(eeg, method):
    pytest.importorskip("torch", "2.9", "these settings came with PyTorch 2.9")
    from torch.utils._python_dispatch import TorchDispatchMode

    class Watching(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if func.__name__.split(".")[0] in ("mm", "bmm", "convolution"):
                seen.add((args[0].dtype, torch.backends.mkldnn.matmul.fp32_precision))
            return func(*args, **(kwargs or {}))

    x, seen = named_trials(eeg, torch.float32), set()
    layer = gpuclean.nn.Clean(128.0, method=method, backend="torch")
    expected = layer(x)
    owners = torch.backends.mkldnn.matmul, torch.backends.mkldnn.conv
    try:
        owners[0].fp32_precision = owners[1].fp32_precision = "bf16"
        with Watching():
            result = layer(x)
    finally:
        owners[0].fp32_precision = owners[1].fp32_precision = "none"
    assert (seen, result.dtype) == ({(torch.float64, "bf16")}, torch.float32)
    assert_close(result.numpy(), expected.numpy(), 1e-4)


def test_a_captured_graph_keeps_its_tables_and_copies_none(eeg, monkeypatch):
    from gpuclean.backends import containers

    x, layer = named_trials(eeg), gpuclean.nn.Clean(128.0, picks=[0, 2], backend="torch")
    expected = layer(x)
    monkeypatch.setattr(containers, "is_capturing", containers.is_tensor)
    monkeypatch.setattr(containers, "_IN_GRAPHS", {})
    assert torch.equal(layer(x), expected)
    assert containers._IN_GRAPHS
    containers.TABLES.clear()
    with pytest.raises(RuntimeError, match="warm up"):
        layer(x)


def test_a_long_transform_makes_its_windows_where_it_runs():
    x = torch.randn(2, 5000, dtype=torch.float64, generator=torch.manual_seed(0))
    mapped = torch.func.vmap(lambda row: gpuclean.stockwell(row, 100.0, fmax=1).values)(x)
    torch.testing.assert_close(mapped, gpuclean.stockwell(x, 100.0, fmax=1).values)


def test_the_meta_check_can_fail():
    x = torch.empty(3, device="meta")
    with OneDevice(), pytest.raises(RuntimeError, match="mixed devices"):
        x[torch.tensor([0, 1])]
    with pytest.raises(RuntimeError, match="meta"):
        bool(x.sum() > 0)


def test_a_plain_tensor_is_lent_to_the_fused_kernels():
    x = epochs()
    backend, view, _ = selection.hand_over(x, selection.Resources("auto", None, None))
    assert backend.name == "numba"
    assert view.ctypes.data == x.data_ptr()
    with pytest.raises(ValueError, match="gradient"):
        gpuclean.clean(x.requires_grad_(), 128.0, backend="numba")


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.int16])
def test_other_types(backend, dtype):
    x = epochs().to(dtype)
    cleaned = gpuclean.clean(x, 128.0, backend=backend)
    assert cleaned.dtype == (dtype if dtype.is_floating_point else torch.float32)
    assert_close(cleaned.float().numpy(), gpuclean.clean(x.float().numpy(), 128.0), 0.02)


def test_a_lazily_negated_tensor():
    x = epochs()
    negated = torch.complex(x, x).conj().imag
    torch.testing.assert_close(gpuclean.clean(negated, 128.0), gpuclean.clean(-x, 128.0))


@pytest.fixture(params=["adaptive", "dwt", "magnitude"])
def layer(request):
    if request.param == "magnitude":
        return gpuclean.nn.Stockwell(128.0, fmin=1, fmax=8, output="magnitude")
    return gpuclean.nn.Clean(128.0, method=request.param)


def test_modules_pickle_and_follow_to(layer):
    copy = pickle.loads(pickle.dumps(layer)).to(torch.float64)
    assert copy(epochs(dtype=torch.float64)).dtype == torch.float64
    assert copy.to("meta")(epochs().to("meta")).device.type == "meta"
    torch.testing.assert_close(copy(epochs()), layer(epochs()))


def test_autocast_costs_no_precision(layer):
    x = epochs().requires_grad_()
    with torch.autocast("cpu", dtype=torch.bfloat16):
        result = layer(x)
    torch.testing.assert_close(result, layer(x))


def _result_and_gradient(model):
    x = epochs().requires_grad_()
    result = model(x)
    return result, torch.autograd.grad(result.square().mean(), x)[0]


def test_compiles_as_one_graph(layer):
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for ours, expected in zip(*map(_result_and_gradient, (compiled, layer)), strict=True):
        assert_close(ours.detach().numpy(), expected.detach().numpy(), 1e-3)


def test_the_default_compiler():
    model = torch.nn.Sequential(gpuclean.nn.Clean(128.0), torch.nn.Flatten())
    torch.testing.assert_close(torch.compile(model, fullgraph=True)(epochs()), model(epochs()))


class Cleaned(torch.utils.data.Dataset):
    def __init__(self, data):
        self.data, self.transform = data, gpuclean.nn.Clean(128.0)

    def __len__(self):
        return len(self.data)

    def __getitem__(self, index):
        return self.transform(self.data[index]), selection.create("numpy").workers


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_data_loader_workers(start):
    if start not in torch.multiprocessing.get_all_start_methods():
        pytest.skip(f"this system cannot {start}")
    x = epochs(4)
    expected = gpuclean.clean(x, 128.0, workers=2)
    loader = torch.utils.data.DataLoader(
        Cleaned(x), 4, num_workers=1, multiprocessing_context=start, timeout=120
    )
    ((cleaned, threads),) = list(loader)
    assert_close(cleaned.numpy(), expected.numpy(), 1e-4)
    np.testing.assert_array_equal(threads, 1)


def test_a_layer_with_every_step_is_batched_differentiable_and_compiles(eeg):
    steps = {"mains": 50, "highpass": 1, "lowpass": 40, "reference": "average", "resample": 100}
    options = {"ch_names": eeg.ch_names, "method": gpuclean.methods.Adaptive(pool_epochs=False)}
    layer = pickle.loads(pickle.dumps(gpuclean.nn.Clean(128.0, **options, **steps)))
    trials = eeg.data[:, :1536].reshape(8, 3, 512).swapaxes(0, 1).copy()
    batch = torch.tensor(trials, requires_grad=True)
    result = layer(batch)
    one_by_one = [gpuclean.clean(trial, 128.0, **options, **steps) for trial in trials]
    assert_close(result.detach().numpy(), np.array(one_by_one), 1e-7)
    compiled = torch.compile(layer, backend="aot_eager", fullgraph=True)(batch)
    (gradient,) = torch.autograd.grad(result.square().sum(), batch)
    assert_close(
        torch.autograd.grad(compiled.square().sum(), batch)[0].numpy(), gradient.numpy(), 1e-7
    )

    del steps["mains"]
    linear = gpuclean.nn.Clean(128.0, method=None, **steps)
    assert torch.autograd.gradcheck(linear, batch[:1, :3, :200], fast_mode=True)
    assert linear(torch.empty(2, 3, 512, device="meta")).shape == (2, 3, 400)
    with pytest.raises(ValueError, match="'T9' is not among"):
        gpuclean.nn.Clean(128.0, ch_names=eeg.ch_names, reference=["T9"])


@pytest.mark.skipif(not hasattr(torch.Tag, "cudagraph_unsafe"), reason="needs PyTorch 2.8")
def test_the_compiler_is_told_not_to_capture_the_operators():
    assert gpuclean.nn.Clean
    for operator in (torch.ops.gpuclean.apply, torch.ops.gpuclean.apply_backward):
        assert torch.Tag.cudagraph_unsafe in operator.default.tags
