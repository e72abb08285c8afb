"""The CUDA sources, in a wheel or in a checkout, and the parameters that their kernels declare."""

import functools
import re
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuclean.backends import network_plan
from gpuclean.backends.rowwise import graph, program

#: In every thread block of every kernel.
THREADS = 256
#: Arguments and results of one rowwise stage.
MOST_ARRAYS = 10
#: The side of the square of sums that a thread keeps in a network.
TILE = 4
#: The side of the square of sums that a warp keeps in a product.
SIDE = 2
#: Rows that a thread mixes at once.
GROUP = 8
#: The channels that one thread projects onto.
SHARE = 16

_PLAIN = {"int": np.int32, "Index": np.int64, "bool": np.bool_}


class Parameter(NamedTuple):
    """One of a kernel's parameters. `kind` is its C type, without const or pointer."""

    name: str
    kind: str
    pointer: bool
    const: bool

    @property
    def strided(self) -> bool:
        """Whether the kernel is told the array's strides, and so can take a view."""
        return self.kind.lower().startswith("strided")

    def dtype(self, real: np.dtype[Any]) -> np.dtype[Any]:
        """Return the type of the value, or of the array's items."""
        if self.kind.endswith("Pair"):
            return np.result_type(real, np.complex64)
        return np.dtype(_PLAIN.get(self.kind, real))


@dataclass(frozen=True, eq=False)
class Source:
    """A file of kernels, and the sizes and table layouts that it shares with the host."""

    file: str
    constants: dict[str, int]

    @functools.cached_property
    def code(self) -> str:
        """The text with its headers pasted in, since CuPy's cache does not follow includes."""
        constants = {"THREADS": THREADS, "TASK_FIELDS": 5} | self.constants
        defines = "".join(f"#define {name} {value}\n" for name, value in constants.items())
        return defines + re.sub(r'#include "(.+)"', lambda found: _read(found[1]), _read(self.file))

    @functools.cached_property
    def kernels(self) -> dict[str, list[Parameter]]:
        """Each kernel's parameters."""
        declared = re.findall(r"^KERNEL (\w+)\(([^)]*)\)", self.code, re.MULTILINE)
        return {name: list(map(_parameter, listed.split(","))) for name, listed in declared}


def _members(kind: type[IntEnum]) -> dict[str, int]:
    return {member.name: member.value for member in kind}


FRAMES = Source("frames.cu", {})
STOCKWELL = Source("stockwell.cu", {})
CHANNELS = Source("channels.cu", {"SIDE": SIDE, "GROUP": GROUP, "SHARE": SHARE})
NETWORK = Source(
    "network.cu", _members(network_plan.Field) | {"FIELDS": len(network_plan.Field), "TILE": TILE}
)
ROWWISE = Source(
    "rowwise.cu",
    _members(graph.Operation)
    | _members(program.Field)
    | {"FIELDS": len(program.Field), "MOST_ARRAYS": MOST_ARRAYS},
)
ALL = FRAMES, STOCKWELL, CHANNELS, NETWORK, ROWWISE


def _read(file: str) -> str:
    packaged = Path(__file__).parent / "kernels"
    folder = packaged if packaged.is_dir() else Path(__file__).parents[3] / "kernels"
    return (folder / file).read_text(encoding="utf-8")


def _parameter(text: str) -> Parameter:
    kind, name = (
        word for word in re.findall(r"\w+", text) if word not in ("const", "__restrict__")
    )
    return Parameter(name, kind, "*" in text, "const " in text)


def options(dtype: np.dtype[Any]) -> tuple[str, ...]:
    """Return the compiler's options for float32 or float64."""
    return "-std=c++17", f"-DREAL={'float' if dtype.itemsize == 4 else 'double'}"


def blocks_for(threads: int) -> int:
    """Return how many blocks hold so many threads."""
    return -(-threads // THREADS)
