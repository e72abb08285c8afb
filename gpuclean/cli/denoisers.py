"""Turns the values of ``--method`` into what is to be benchmarked or compared."""

import importlib
import importlib.util
import re
import sys
from pathlib import Path
from typing import Any

import gpuclean.methods as methods
from gpuclean.benchmarking.denoisers import NAMES
from gpuclean.cli import options


def _module_in(path: Path) -> Any:
    """Run a user's file as a module, which may import the files beside it."""
    name = f"gpuclean_user_{path.stem}"
    if getattr(sys.modules.get(name), "__file__", None) != str(path):
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None
        assert spec.loader is not None
        sys.path.insert(0, str(path.parent))
        sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[name])
    return sys.modules[name]


def _imported(source: str, name: str) -> Any:
    if source.endswith(".py") and not Path(source).is_file():
        raise FileNotFoundError(f"there is no file {source}")
    try:
        is_file = source.endswith(".py")
        module = _module_in(Path(source).absolute()) if is_file else importlib.import_module(source)
        found = getattr(module, name)
        return found() if isinstance(found, type) else found
    except Exception as error:
        raise ValueError(f"cannot load {source}:{name}: {type(error).__name__}: {error}") from None


def parse_denoisers(texts: list[str]) -> dict[str, Any]:
    """Return each method by its title: names, "all", settings files, and ``FILE.py:NAME``."""
    found: dict[str, Any] = {}
    for text in dict.fromkeys(texts):
        if own := re.fullmatch(r"(.+\.py|[\w.]+):(\w+)", text):
            found[text if own[2] in (*found, *NAMES) else own[2]] = _imported(own[1], own[2])
        elif text == "all":
            found |= {name: name for name in methods.METHODS}
        elif text in NAMES:
            found[text] = text
        elif text.endswith(".py"):
            raise ValueError(f"--method needs the denoiser's name too, as in {text}:denoise")
        else:
            found[text if Path(text).name in found else Path(text).name] = options.parse_method(
                text
            )
    return found
