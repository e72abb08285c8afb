"""CuPy at work on PyTorch's memory. The mock's memory is the host's, so CPU tensors serve."""

import numpy as np
import pytest

import gpuclean
from gpuclean.backends import selection
from tests import gpusim
from tests.helpers import assert_close

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.usefixtures("mock")
STREAM = 4242


@pytest.fixture
def as_if_cuda(monkeypatch, cupy):
    from gpuclean.backends.torch import loans, tensors

    def lend(tensor, to_cupy):
        loan = loans.Loan(tensor.device, STREAM)
        return loan.to_cupy(tensor), loan.to_tensor, loan.scope

    monkeypatch.setattr(tensors, "lend", lend)


@pytest.mark.usefixtures("as_if_cuda")
@pytest.mark.parametrize("job", ["adaptive", "stockwell", "transform", "empty"])
def test_results_are_pytorchs_own_and_on_its_stream(eeg, job):
    def run(x, backend):
        if job == "transform":
            return gpuclean.stockwell(x[:3, :200], backend=backend).values
        x, method = (x[:, :0], "adaptive") if job == "empty" else (x, job)
        return gpuclean.clean(x, eeg.sfreq, method=method, ch_names=eeg.ch_names, backend=backend)

    tensor = torch.tensor(np.ascontiguousarray(eeg.data.T)).T[:, 5:1500]
    run(tensor, "cupy")
    with gpusim.measure() as counts:
        result = run(tensor, "cupy")
    assert result.untyped_storage().resizable()  # Borrowed memory is not.
    np.testing.assert_allclose(result.numpy(), run(tensor.numpy(), "numpy"), atol=1e-6)
    assert counts.peak == 0
    assert counts.syncs <= (5 if job == "adaptive" else 0)  # Scalp maps are solved on the host.
    assert {stream for what, _, stream in counts.queued if what != "host wait"} <= {STREAM}


@pytest.mark.parametrize("method", ["dwt", "swt-zones"])
def test_wavelets_go_through_ptwt_without_a_copy(cupy, monkeypatch, eeg, method):
    shared, share = [], torch.utils.dlpack.from_dlpack
    monkeypatch.setattr(torch.utils.dlpack, "from_dlpack", lambda x: shared.append(x) or share(x))
    x = cupy.asarray(eeg.data[:2])
    gpuclean.clean(x, eeg.sfreq, method=method)
    with gpusim.measure() as counts:
        cleaned = gpuclean.clean(x, eeg.sfreq, method=method)
    assert shared
    assert (counts.syncs, counts.downloads) == (0, 0)
    assert_close(cleaned.get(), gpuclean.clean(eeg.data[:2], eeg.sfreq, method=method), 1e-8)


def test_pytorchs_lack_of_memory_is_recovered_from(cupy):
    backend = selection.create("cupy")
    backend.adopt(cupy.ones(1), None)
    assert backend.recover(torch.OutOfMemoryError())
    assert not backend.recover(RuntimeError())
