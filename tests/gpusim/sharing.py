"""DLPack between the mock's arrays and the CPU build of PyTorch, which refuses a CUDA capsule."""

import contextlib

import cupy
import torch

from gpuclean.backends.torch.loans import Loan
from tests.gpusim.libraries import view


def share_memory(monkeypatch):
    """Make each library's ``from_dlpack`` give a view of the other's array."""

    def to_tensor(array):
        tensor = torch.from_numpy(view(array))
        tensor.untyped_storage().owner = array
        return tensor

    monkeypatch.setattr(torch.utils.dlpack, "from_dlpack", to_tensor)
    monkeypatch.setattr(cupy, "from_dlpack", Loan(torch.device("cpu"), 0).to_cupy)
    monkeypatch.setattr(torch.cuda, "default_stream", lambda device: None)
    monkeypatch.setattr(torch.cuda, "stream", contextlib.nullcontext)
