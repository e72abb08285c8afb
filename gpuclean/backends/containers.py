"""Tells NumPy arrays, tensors and CuPy arrays apart without importing their libraries."""

import sys
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.cache import TABLES

# The three array types share the array API, but no static type.
Array: TypeAlias = Any

# A CUDA graph holds bare addresses, so these tables must outlive the cache.
_IN_GRAPHS: dict[int, Array] = {}
_COMPUTED: dict[Any, np.dtype[Any]] = {np.dtype(code): np.dtype(code) for code in "fd"}


def is_tensor(value: object) -> bool:
    """Return whether `value` is a PyTorch tensor."""
    if type(value) is np.ndarray:  # The commonest case, and asking PyTorch is slow.
        return False
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def is_cupy(value: object) -> bool:
    """Return whether `value` is a CuPy array."""
    return isinstance(value, getattr(sys.modules.get("cupy"), "ndarray", ()))


def is_capturing(array: Array) -> bool:
    """Return whether work on this array is being recorded in a CUDA graph."""
    on_gpu = is_tensor(array) and array.is_cuda
    return bool(on_gpu and sys.modules["torch"].cuda.is_current_stream_capturing())


def namespace(array: Array) -> Any:
    """Return the array API functions for this kind of array."""
    if type(array) is np.ndarray or isinstance(array, np.ndarray | np.generic):
        return np
    import array_api_compat

    return array_api_compat.array_namespace(array)


def row_dots(left: Array, right: Array) -> Array:
    """Return ``vecdot``, whose array API form cannot be mapped by `torch.func.vmap`."""
    return (left * right).sum(-1) if is_tensor(left) else namespace(left).vecdot(left, right)


def inverse(matrices: Array) -> Array:
    """Return the inverses of well-conditioned ``(..., n, n)``, without waiting for a device."""
    if is_tensor(matrices):
        return sys.modules["torch"].linalg.inv_ex(matrices).inverse  # `inv` checks, and so waits.
    return namespace(matrices).linalg.inv(matrices)


def to_host(array: Array) -> Any:
    """Return a NumPy array of the same values, waiting for the device if need be."""
    if is_tensor(array):
        if array.is_floating_point() and array.element_size() < 4:
            array = array.float()  # NumPy has no bfloat16.
        return array.numpy(force=True)
    return array.get() if is_cupy(array) else np.asarray(array)


def to_like(values: Any, like: Array) -> Array:
    """Return a NumPy array as the same kind of array as `like`, on its device."""
    if is_tensor(like):
        # A blocking copy to a GPU would also wait for all the work queued on it.
        return sys.modules["torch"].from_numpy(values).to(like.device, non_blocking=like.is_cuda)
    return namespace(like).asarray(values, device=like.device)


def at_precision(array: Array) -> Array:
    """Return the array in the float type in which it is computed. It is copied only if need be."""
    dtype = precision(array)
    if is_tensor(array):
        return array.to(getattr(sys.modules["torch"], dtype.name))
    return array.astype(dtype, copy=False)


def concatenate(parts: Sequence[Array], axis: int) -> Array:
    """Return the parts joined along an axis. A lone part is not copied."""
    return parts[0] if len(parts) == 1 else namespace(parts[0]).concat(parts, axis=axis)


def is_consecutive(rows: NDArray[np.intp]) -> bool:
    """Return whether each index is one more than the last."""
    return bool(rows[-1] - rows[0] == len(rows) - 1 and (rows[1:] > rows[:-1]).all())


def row_index(rows: NDArray[np.intp], like: Array) -> Any:
    """Return an index for arrays such as `like`. If it can be, it is a slice, which copies none."""
    if is_consecutive(rows):
        return slice(int(rows[0]), int(rows[-1]) + 1)
    if isinstance(like, np.ndarray):
        return rows
    return table(_indices, rows.astype(np.intp).tobytes(), like=like)


def _indices(content: bytes, dtype: np.dtype[Any]) -> NDArray[np.intp]:
    return np.frombuffer(content, np.intp).copy()


def empty(shape: tuple[int, ...], like: Array) -> Array:
    """Return an array of the same kind, float type and device. Under `vmap` it is mapped too."""
    if is_tensor(like):
        return like.new_empty(shape)
    return namespace(like).empty(shape, dtype=like.dtype, device=like.device)


def on_plain_thread(function: Callable[[], Any]) -> Any:
    """Call a function clear of PyTorch's modes and transforms, which each belong to a thread."""
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def _uploaded(values: NDArray[Any]) -> Any:
    from gpuclean.backends.cupy.tables import Uploaded

    return Uploaded(values)


def table(build: Callable[..., Any], *arguments: Hashable, like: Array) -> Array:
    """Return ``build(*arguments, dtype)`` at the precision and on the device of `like`, cached."""
    dtype = precision(like)
    if type(like) is np.ndarray:
        return TABLES.get((build, arguments, dtype), lambda: build(*arguments, dtype))
    device = like.device
    if is_cupy(like):
        key = device.id, build, arguments, dtype
        return TABLES.get(key, lambda: _uploaded(build(*arguments, dtype))).array()
    capturing = is_capturing(like)

    def place() -> Array:
        if capturing:
            raise RuntimeError(
                "gpuclean cannot copy its tables while a CUDA graph is captured; give "
                "backend='torch', and warm up with the same shapes first"
            )
        # These copies block, once, because any stream may read the table later.
        values = build(*arguments, dtype)
        if is_tensor(like):
            tensor = sys.modules["torch"].from_numpy
            return on_plain_thread(lambda: tensor(values).to(device))
        return values

    found = TABLES.get((is_tensor(like), str(device), build, arguments, dtype), place)
    if capturing:
        _IN_GRAPHS[id(found)] = found
    return found


def is_floating(array: Array) -> bool:
    """Return whether the array holds real floats."""
    return bool(array.is_floating_point() if is_tensor(array) else array.dtype.kind == "f")


def result_dtype(array: Array) -> Any:
    """Return the float type of a result, in the array's own library."""
    if not is_floating(array):
        return sys.modules["torch"].get_default_dtype() if is_tensor(array) else np.dtype(float)
    return array.dtype if is_tensor(array) else array.dtype.newbyteorder("=")


def precision(array: Array) -> np.dtype[Any]:
    """Return the float type in which the array is computed: float32 or float64."""
    if array.dtype in _COMPUTED:  # The commonest case, and this is asked very often.
        return _COMPUTED[array.dtype]
    if array.is_complex() if is_tensor(array) else array.dtype.kind == "c":
        return np.dtype(np.float32 if array.dtype.itemsize <= 8 else np.float64)
    return np.dtype(np.float32 if result_dtype(array).itemsize <= 4 else np.float64)
