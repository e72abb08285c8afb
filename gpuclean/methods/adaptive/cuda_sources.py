"""The files of CUDA kernels, each with the constants that it takes from the array code."""

import math
from types import ModuleType

from gpuclean.backends.cupy.sources import THREADS, Source
from gpuclean.methods import flat
from gpuclean.methods.adaptive import (
    estimator,
    evidence,
    filters,
    gate,
    network,
    program,
    screening,
    subtraction,
)
from gpuclean.montage import eyes
from gpuclean.transforms.sparse import ROWS

#: The side of the square of sums that a thread keeps in the network, and a block in a covariance.
TILE, SIDE = 4, math.isqrt(THREADS)


def _source(name: str, *taken: tuple[ModuleType, str], **own: int) -> Source:
    common = (estimator, "TINY"), (filters, "MOST_SOURCES"), (evidence, "SHAPE_TERMS")
    shared = {key: getattr(home, key) for home, keys in common + taken for key in keys.split()}
    return Source(f"adaptive/{name}.cu", shared | own)


SAMPLES = _source(
    "samples",
    (screening, "GLITCH JUMP ALONE MOST_JUDGED LEAST_PRESENT"),
    (flat, "SPLINE_REACH"),
    (subtraction, "BUSY"),
)
ESTIMATOR = _source(
    "estimator",
    (estimator, "LEVEL_SPAN BASELINE_PRIOR"),
    (network, "FEATURES WIDTH OUTPUTS STEP DEPTH"),
    (program, "SOURCE STRIDE INPUTS WEIGHTS COLUMNS TARGET PITCH ROWS KIND BEGIN END"),
    (program, "ADD PLAIN SURROUND MARGIN"),
    ROW_COUNT=len(ROWS),
    LAYERS=len(network.SHAPES),
    LARGEST_LAYER=max((inputs + 1) * outputs for inputs, outputs in network.SHAPES),
    TILE=TILE,
)
EVIDENCE = _source("evidence", (evidence, "BLOCK LOUD SCATTERED SHAKEN LONE STANDS_OUT"), SIDE=SIDE)
FILTERS = _source(
    "filters",
    (filters, "POWER_STEPS STEADY NOISY RIDGE DEFLATION ANYWAY FAST_NOISE"),
    (eyes, "RIGHT UP REFERENCE"),
)
GATE = _source(
    "gate",
    (filters, "RIDGE"),
    (gate, "CLUES HIDDEN DECISIVE LENIENT EXCLUSION"),
    (eyes, "REFERENCE PLACED NEAR HIGH EOG"),
)
ALL = SAMPLES, ESTIMATOR, EVIDENCE, FILTERS, GATE
