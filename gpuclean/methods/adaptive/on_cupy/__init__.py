"""The default method's stages as CUDA kernels. See `gpuclean.backends.fusing`."""

from gpuclean.methods.adaptive.on_cupy.estimator import eye_activity
from gpuclean.methods.adaptive.on_cupy.evidence import (
    found_traces,
    pool,
    project,
    rough_traces,
    silence,
    split_bands,
    sum_levels,
    sum_matches,
    sum_products,
    weigh_moments,
)
from gpuclean.methods.adaptive.on_cupy.montages import (
    choose_sources,
    first_filters,
    sharper_filters,
)
from gpuclean.methods.adaptive.on_cupy.samples import mix_rows, mix_sources, screen, spread

__all__ = [
    "choose_sources",
    "eye_activity",
    "first_filters",
    "found_traces",
    "mix_rows",
    "mix_sources",
    "pool",
    "project",
    "rough_traces",
    "screen",
    "sharper_filters",
    "silence",
    "split_bands",
    "spread",
    "sum_levels",
    "sum_matches",
    "sum_products",
    "weigh_moments",
]
