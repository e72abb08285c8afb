"""The options that commands share, and how their text becomes values."""

import ast
import glob
import os
from pathlib import Path
from typing import Annotated, Any

import typer

import gpuclean.methods as methods

Output = Annotated[
    Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write in.")
]
Picks = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME...", help="Channels to clean, by name or index. By default, the good EEG."
    ),
]
Names = Annotated[
    str | None,
    typer.Option(metavar="A,B,...", help="Labels for the channels, in place of the file's own."),
]
Rate = Annotated[
    float | None, typer.Option(metavar="HZ", help="The rate of files that state none.")
]
Backend = Annotated[str, typer.Option(metavar="NAME", help="auto, numba, numpy, torch or cupy.")]
Workers = Annotated[int | None, typer.Option(metavar="N", help="Threads for each file.")]
Memory = Annotated[
    str | None, typer.Option(metavar="SIZE", help="Scratch space for each job, such as 2GB.")
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Redo all, and replace files that are in the way.")
]

_WORDS = {"true": True, "false": False, "none": None, "null": None}


def _is_path(word: str) -> bool:
    return os.path.lexists(word) or any(glob.iglob(word))  # noqa: PTH207


def gather_picks(arguments: list[str]) -> list[str]:
    """Let ``--picks Fp1 Fp2`` take every following word that is no option and matches no path."""
    gathered, taking = [], False
    for previous, word in zip(["", *arguments], arguments, strict=False):
        if previous == "--picks":
            taking = True
        elif taking := taking and not word.startswith("-") and not _is_path(word):
            gathered.append("--picks")
        gathered.append(word)
    return gathered


def parse_picks(picks: list[str] | None) -> list[str] | None:
    """Split at commas."""
    return (
        [name.strip() for text in picks for name in text.split(",") if name.strip()]
        if picks
        else None
    )


def _value(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return _WORDS.get(text.lower(), text)


def parse_method(name: str, assignments: list[str] | None = None) -> methods.Method:
    """Return the method with this name, or from this settings file, with ``KEY=VALUE`` changes."""
    is_file = name not in methods.METHODS and (
        name.lower().endswith(".json") or Path(name).is_file()
    )
    settings = {}
    for assignment in assignments or ():
        key, equals, text = assignment.partition("=")
        if not equals:
            raise ValueError(f"--set takes KEY=VALUE, such as strength=0.5, got {assignment!r}")
        settings[key.strip().replace("-", "_")] = _value(text.strip())
    return methods.configure(methods.load(name) if is_file else name, settings)
