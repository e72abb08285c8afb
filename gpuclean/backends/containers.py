"""Tells NumPy arrays, tensors and CuPy arrays apart without importing their libraries."""

import sys
from typing import Any, TypeAlias

import numpy as np

# The three array types share the array API, but no static type.
Array: TypeAlias = Any


def is_tensor(value: object) -> bool:
    """Return whether `value` is a PyTorch tensor."""
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def is_cupy(value: object) -> bool:
    """Return whether `value` is a CuPy array."""
    return isinstance(value, getattr(sys.modules.get("cupy"), "ndarray", ()))


def namespace(array: Array) -> Any:
    """Return the array API functions for this kind of array."""
    if isinstance(array, np.ndarray | np.generic):
        return np
    import array_api_compat

    return array_api_compat.array_namespace(array)


def to_host(array: Array) -> Any:
    """Return a NumPy array of the same values, waiting for the device if need be."""
    if is_tensor(array):
        if array.is_floating_point() and array.element_size() < 4:
            array = array.float()  # NumPy has no bfloat16.
        return array.numpy(force=True)
    return array.get() if is_cupy(array) else np.asarray(array)


def to_like(values: Any, like: Array, dtype: Any = None) -> Array:
    """Return host values as the same kind of array as `like`, on its device."""
    return namespace(like).asarray(values, dtype=dtype, device=like.device)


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
    if str(array.dtype).removeprefix("torch.").startswith("complex"):
        return np.dtype(np.float32 if array.dtype.itemsize <= 8 else np.float64)
    return np.dtype(np.float32 if result_dtype(array).itemsize <= 4 else np.float64)
