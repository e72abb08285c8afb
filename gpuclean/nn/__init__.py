"""PyTorch modules for cleaning and for the S-transform, and a data set of a corpus."""

from gpuclean.backends import selection

selection.require("torch")

from gpuclean.nn.data import Windows, collate  # noqa: E402
from gpuclean.nn.layers import Clean, Stockwell  # noqa: E402

__all__ = ["Clean", "Stockwell", "Windows", "collate"]
