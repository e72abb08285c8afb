"""Finds methods by name, and stores their settings as versioned JSON."""

import dataclasses
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, cast

from gpuclean.methods.adaptive import Adaptive
from gpuclean.methods.base import Method
from gpuclean.methods.cycle_spin import CycleSpin
from gpuclean.methods.dwt import DWT
from gpuclean.methods.ica import ICA
from gpuclean.methods.stockwell import Stockwell
from gpuclean.methods.swt_tuned import SWTTuned
from gpuclean.methods.swt_zones import SWTZones
from gpuclean.support import validate
from gpuclean.support.atomic import write_atomically

#: Each method's class, by name.
METHODS: Mapping[str, type[Method]] = MappingProxyType(
    {kind.name: kind for kind in (Adaptive, Stockwell, DWT, SWTZones, SWTTuned, CycleSpin, ICA)}
)

_FORMAT = "gpuclean-method"
_VERSION = 1
_NO_METHOD = "none"


def unnamed_model(method: str, revision: int) -> str | None:
    """Return the digest of the model behind a result that was stored before models were named."""
    return "d2a2b2f4b7cedc39" if (method, revision) == (Adaptive.name, 2) else None


def resolve(method: str | Method) -> Method:
    """Return the method that a name stands for, with default settings, or the instance given."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(
            f"method must be a name or an instance, such as methods.Stockwell(), got {method!r}"
        )
    return METHODS[validate.choice("method", method, METHODS)]()


def resolve_optional(method: str | Method | None) -> Method | None:
    """Return what `resolve` does, or None for None and for "none", which both leave the eyes."""
    return None if method is None or method == _NO_METHOD else resolve(method)


def _check_keys(kind: type[Method], settings: Mapping[str, Any]) -> None:
    known = [field.name for field in dataclasses.fields(kind)]
    for key in settings:
        validate.choice(f"a setting of {kind.name}", key, known)


def configure(method: str | Method, settings: Mapping[str, Any]) -> Method:
    """Return the method with some settings changed. An unknown one is an error that lists all."""
    chosen = resolve(method)
    _check_keys(type(chosen), settings)
    return dataclasses.replace(chosen, **settings)


def _stored_name(kind: type[Method]) -> str:
    """Return the name of one of our methods, or ``module:Class`` for a user's own."""
    if kind in METHODS.values():
        return kind.name
    module = "__main__" if kind.__module__ == "__mp_main__" else kind.__module__  # In a worker.
    return f"{module}:{kind.__qualname__}"


def _subclasses(kind: Any) -> Iterator[type[Method]]:
    for subclass in kind.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)


def _stored_class(name: Any) -> type[Method]:
    """Return the class with a stored name. A file never causes an import, which would run code."""
    if not (isinstance(name, str) and ":" in name):
        return METHODS[validate.choice("method", name, METHODS)]
    defined = {_stored_name(kind): kind for kind in _subclasses(Method)}
    if name not in defined:
        raise ValueError(f"the method {name} is not gpuclean's; import or define its class first")
    return defined[name]


def to_dict(method: str | Method) -> dict[str, Any]:
    """Return a method's name and every setting, in the form that `save` writes."""
    chosen = resolve(method)
    try:
        settings = json.loads(json.dumps(dataclasses.asdict(chosen)))
    except TypeError as error:
        raise TypeError(f"the settings of {chosen.name} cannot be stored: {error}") from None
    name = _stored_name(type(chosen))
    return {"format": _FORMAT, "version": _VERSION, "method": name, "settings": settings}


def optional_to_dict(method: Method | None) -> dict[str, Any]:
    """Return what `to_dict` does, or for None what a record says where the eyes were left."""
    if method is None:
        return {"format": _FORMAT, "version": _VERSION, "method": _NO_METHOD, "settings": {}}
    return to_dict(method)


def from_dict(stored: Any) -> Any:
    """Return the method that `to_dict` described, or None if a record says that there was none."""
    validate.stored_format(stored, _FORMAT, _VERSION)
    if not isinstance(stored.get("settings"), dict):
        raise ValueError(f'"settings" must be an object, got {stored.get("settings")!r}')
    if stored.get("method") == _NO_METHOD:
        return None
    kind = _stored_class(stored.get("method"))
    _check_keys(kind, stored["settings"])
    return kind(**stored["settings"])


def save(method: str | Method, path: str | os.PathLike[str]) -> None:
    """Write a method's settings to a JSON file, for `load` and for ``--method FILE``."""
    write_atomically(Path(path), json.dumps(to_dict(method), indent=2) + "\n")


def load(path: str | os.PathLike[str]) -> Method:
    """Return the method that `save` wrote."""
    try:
        # Given bytes, the parser detects a byte-order mark and UTF-16.
        stored = json.loads(Path(path).read_bytes(), object_pairs_hook=without_repeats)
        return cast(Method, from_dict(stored))
    except (ValueError, TypeError) as error:
        raise ValueError(f"cannot load method settings from {path}: {error}") from None


def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return a JSON object, in which no key may come twice."""
    keys = [key for key, _ in pairs]
    if repeated := [key for key in keys if keys.count(key) > 1]:
        raise ValueError(f"{repeated[0]!r} is given twice")
    return dict(pairs)
