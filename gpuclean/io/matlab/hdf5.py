"""MATLAB 7.3, which is HDF5."""

import math
import shutil
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuclean.io.binary import BLOCK_BYTES, ArrayFile, Scratch
from gpuclean.io.extras import needing_extra
from gpuclean.io.packed import check_unpacked
from gpuclean.io.recording import FormatError

with needing_extra():
    import h5py

_DEEPEST, _MOST_SMALL = 3, 4096


def _datasets(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name in group:
        # A link could lead to another file, which must be neither read nor written.
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        if isinstance(item := group[name], h5py.Group) and prefix.count(".") < _DEEPEST:
            yield from _datasets(item, f"{prefix}{name}.")
        elif isinstance(item, h5py.Dataset) and not (
            item.external or item.is_virtual or item.attrs.get("MATLAB_empty")
        ):
            yield prefix + name, item


def _is_text(dataset: Any) -> bool:
    return bool(dataset.attrs.get("MATLAB_class") == b"char" and dataset.size <= _MOST_SMALL)


def _text(dataset: Any) -> list[str]:
    return [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in dataset[()].T]


def _slabs(shape: tuple[int, ...]) -> Iterator[slice]:
    step = max(1, BLOCK_BYTES // (8 * math.prod(shape[1:])))
    return (slice(start, start + step) for start in range(0, shape[0], step))


class Mat73:
    """See `MatFile`. Texts are not rewritten, so readers find a renamed companion by its stem."""

    def __init__(self, path: Path) -> None:
        self._path, self._small = path, dict[str, Any]()
        self.shapes: dict[str, tuple[int, ...]] = {}
        try:
            with h5py.File(path) as file:
                for name, dataset in _datasets(file):
                    self._index(file, name, dataset)
        except (OSError, KeyError, RuntimeError, ValueError) as error:
            raise FormatError(f"truncated or damaged ({error})") from None

    def _index(self, file: Any, name: str, dataset: Any) -> None:
        kind = dataset.attrs.get("MATLAB_class")
        if _is_text(dataset):
            self._small[name] = _text(dataset)
        elif kind == b"cell" and dataset.size <= _MOST_SMALL:
            cells = (file[reference] for reference in dataset[()].ravel())
            self._small[name] = ["".join(_text(cell)) for cell in cells if _is_text(cell)]
        elif dataset.dtype.kind in "fiu" and kind not in (b"char", b"logical"):
            self.shapes[name] = dataset.shape[::-1]
            self._small |= {name: dataset[()]} if dataset.size == 1 else {}

    def small(self) -> dict[str, Any]:
        return self._small

    def extract(self, name: str) -> ArrayFile:
        scratch = Scratch()
        with h5py.File(self._path) as file:
            dataset = file[name.replace(".", "/")]
            check_unpacked(dataset.nbytes, self._path.stat().st_size)
            for slab in _slabs(dataset.shape):
                scratch.file.write(np.ascontiguousarray(dataset[slab]).data)
            return ArrayFile(scratch, dataset.dtype, dataset.shape)

    def write(self, target: Path, changes: Mapping[str, ArrayFile | str]) -> None:
        shutil.copyfile(self._path, target)
        for name, new in changes.items():
            if isinstance(new, ArrayFile):
                with h5py.File(target, "r+") as file:
                    dataset = file[name.replace(".", "/")]
                    stored = replace(new, shape=dataset.shape, axes=tuple(range(dataset.ndim)))
                    for slab in _slabs(dataset.shape):
                        dataset[slab] = stored.view()[slab]
