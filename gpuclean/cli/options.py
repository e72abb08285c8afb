"""The options that commands share, and how their text becomes values."""

import ast
import contextlib
import glob
import os
from pathlib import Path
from typing import Annotated, Any

import typer

import gpuclean.methods as methods
from gpuclean.methods.settings import resolve_optional

Inputs = Annotated[list[Path], typer.Argument(metavar="INPUT", help="Files, or folders to search.")]
Output = Annotated[
    Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write in.")
]
Method = Annotated[
    str,
    typer.Option(metavar="NAME", help=f"{', '.join(methods.METHODS)}, none, or a settings file."),
]
Denoisers = Annotated[
    list[str] | None,
    typer.Option(
        "--method",
        metavar="NAME",
        help="Ours, all, none, asr, ica-iclabel, a settings file or FILE.py:NAME. Repeat it.",
    ),
]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a setting of the method."),
]
Mains = Annotated[
    str | None, typer.Option(metavar="HZ", help="Subtract the hum at this frequency, or auto.")
]
Highpass = Annotated[float | None, typer.Option(metavar="HZ", help="Apply a high-pass filter.")]
Lowpass = Annotated[float | None, typer.Option(metavar="HZ", help="Apply a low-pass filter.")]
Repair = Annotated[
    bool, typer.Option("--repair", help="Interpolate the bad channels, or those that it names.")
]
RepairOnly = Annotated[list[str] | None, typer.Option(hidden=True)]
Reference = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME...", help="Re-reference, to 'average' or to these channels."),
]
Resample = Annotated[float | None, typer.Option(metavar="HZ", help="Resample to this rate.")]
Mark = Annotated[
    bool,
    typer.Option(
        "--mark", help="Mark what is still bad, and what exceeds any limit such as 100uV."
    ),
]
Muscle = Annotated[bool, typer.Option("--muscle", help="Subtract muscle. Not for epilepsy.")]
Heart = Annotated[bool, typer.Option("--heart", help="Subtract the heartbeat.")]
MarkAbove = Annotated[str | None, typer.Option(hidden=True)]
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
Jobs = Annotated[
    int | None,
    typer.Option(
        metavar="N", help="Local processes. By default one for each core, from 8 files up."
    ),
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="A Dask scheduler's address, or its scheduler file."),
]
DryRun = Annotated[
    bool, typer.Option("--dry-run", help="Say what would be done, and write nothing.")
]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print only what went wrong.")]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Redo all, and replace files that are in the way.")
]

#: Flags that take many names, and the option that gets each one.
_LISTS = {
    "--picks": "--picks",
    "--channels": "--channels",
    "--reference": "--reference",
    "--repair": "--repair-only",
    "--mark": "--mark-above",
}
_WORDS = {"true": True, "false": False, "none": None, "null": None}


def _is_path(word: str) -> bool:
    return os.path.lexists(word) or any(glob.iglob(word))  # noqa: PTH207


def gather_lists(arguments: list[str]) -> list[str]:
    """Let ``--picks Fp1 Fp2`` take every following word that is no option and matches no path."""
    gathered = []
    option = None
    for previous, word in zip(["", *arguments], arguments, strict=False):
        if _LISTS.get(previous) == previous:  # The flag takes its first word whatever that is.
            option = previous
        elif word.startswith("-") or _is_path(word):
            option = _LISTS.get(word)
        elif option:
            gathered.append(option)
        flag, equals, value = word.partition("=")
        gathered.append(_LISTS.get(flag, flag) + equals + value if equals else word)
    return gathered


def parse_picks(picks: list[str] | None) -> list[str] | None:
    """Split at commas."""
    return (
        [name.strip() for text in picks for name in text.split(",") if name.strip()]
        if picks
        else None
    )


def channel_options(
    picks: list[str] | None, sfreq: float | None, names: str | None
) -> dict[str, Any]:
    """Return the keywords that say how a file's channels are read."""
    labels = parse_picks([names] if names else None)
    return {"picks": parse_picks(picks), "sfreq": sfreq, "names": labels}


def parse_mains(text: str | None) -> Any:
    """Return "auto", a frequency or None."""
    return text and _value(text.lower())


def connect(address: str | None, stack: contextlib.ExitStack) -> Any:
    """Return a client of the Dask scheduler at this address, if one is given."""
    if address is None:
        return None
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask: pip install 'gpuclean[dask]'") from None
    where = {"scheduler_file" if Path(address).is_file() else "address": address}
    try:
        return stack.enter_context(Client(timeout=10, set_as_default=False, **where))
    except OSError as error:
        raise ValueError(f"no Dask scheduler answers at {address} ({error})") from None


def _value(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return _WORDS.get(text.lower(), text)


def parse_method(name: str, assignments: list[str] | None = None) -> methods.Method | None:
    """Return the method with this name, or from this settings file, with ``KEY=VALUE`` changes."""
    is_file = name not in (*methods.METHODS, "none") and (
        name.lower().endswith(".json") or Path(name).is_file()
    )
    settings = {}
    for assignment in assignments or ():
        key, equals, text = assignment.partition("=")
        if not equals:
            raise ValueError(f"--set takes KEY=VALUE, such as strength=0.5, got {assignment!r}")
        settings[key.strip().replace("-", "_")] = _value(text.strip())
    method = methods.load(name) if is_file else resolve_optional(name)
    if method is None and settings:
        raise ValueError("--set changes a setting of the method, and --method none has no settings")
    return method and methods.configure(method, settings)
