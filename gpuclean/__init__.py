"""Remove blinks and eye movements from EEG, on the CPU or a GPU."""

import importlib
from typing import TYPE_CHECKING, Any

from gpuclean import methods
from gpuclean.assessment.quality import Quality
from gpuclean.findings.events import Event, Events
from gpuclean.findings.finding import CleaningWarning, Finding
from gpuclean.findings.scalp_map import ScalpMap
from gpuclean.io.bad_spans import BadSpan, BadSpans
from gpuclean.live.cleaner import Live
from gpuclean.pipeline.api import assess, clean, separate
from gpuclean.pipeline.cleaner import Cleaner
from gpuclean.pipeline.separation import Separation
from gpuclean.support import moved
from gpuclean.support.version import __version__
from gpuclean.transforms.stockwell import STransform, istockwell, stockwell

if TYPE_CHECKING:
    from gpuclean import batch, metrics, nn, plot, preprocess, simulate  # noqa: F401
    from gpuclean.benchmarking.api import benchmark
    from gpuclean.benchmarking.result import Benchmark

__all__ = [
    "BadSpan",
    "BadSpans",
    "Benchmark",
    "Cleaner",
    "CleaningWarning",
    "Event",
    "Events",
    "Finding",
    "Live",
    "Quality",
    "STransform",
    "ScalpMap",
    "Separation",
    "__version__",
    "assess",
    "benchmark",
    "clean",
    "istockwell",
    "methods",
    "separate",
    "stockwell",
]

moved.register_former_names()


def __getattr__(name: str) -> Any:
    # These modules load on first use, since some of them bring in torch or matplotlib.
    if name in ("batch", "metrics", "nn", "plot", "preprocess", "simulate"):
        return importlib.import_module(f"gpuclean.{name}")
    if name in ("benchmark", "Benchmark"):
        return getattr(importlib.import_module("gpuclean.benchmarking.api"), name)
    raise AttributeError(f"module 'gpuclean' has no attribute {name!r}")
