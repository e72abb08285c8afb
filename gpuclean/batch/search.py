"""Finds the recordings among the inputs, and refuses a run that would overwrite or mix them."""

import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from gpuclean.batch import bids
from gpuclean.batch.layout import OTHERS, RECORDS, REPORT, SUMMARY, Place
from gpuclean.io.bids_tables import DESCRIPTION, is_recording
from gpuclean.io.formats import ending, format_of, output_name

_BIDS_TABLE = re.compile(
    r"(^|^(sub|task)-.*_)(events|channels|electrodes|participants|scans|sessions)\.tsv$", re.I
)
_OTHER_FIF = re.compile(
    r"[-_](ave|cov|eve|fwd|ica|info|inv|proj|src|trans|bem|bem-sol|head|annot|fiducials)"
    r"\.fif(\.gz)?$",
    re.IGNORECASE,
)
_LATER_FIF = re.compile(r"_split-0*([2-9]|[1-9]\d+)_\w+\.fif$", re.IGNORECASE)
_PART = "part of another recording"


@dataclass
class Plan:
    """The recordings to clean, with whether each was named and not merely found."""

    places: list[tuple[Place, bool]] = field(default_factory=list)
    #: Each BIDS data set's root, and the folder that becomes its derivative.
    data_sets: list[tuple[Path, Path]] = field(default_factory=list)
    #: Every other file or folder that the search met, and why it is no task.
    others: dict[Path, str] = field(default_factory=dict)


def _is_nihon_kohden(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return bool(re.match(rb"(EEG|QI|DAE)-\d{3}", file.read(16)))
    except OSError:
        return False


def _why_not_file(path: Path, siblings: set[str], in_bids: bool) -> str:
    """Return why a file is no recording of its own, or "" if it may be one."""
    if path.name.startswith("."):
        return "hidden"
    if path.name in (SUMMARY, OTHERS):
        return "written by gpuclean"
    if format_of(path) is None:
        return "not a format that gpuclean reads"
    if in_bids and not is_recording(path):
        return "not named as EEG data, in a BIDS data set"
    if _BIDS_TABLE.search(path.name):
        return "a BIDS table"
    if _OTHER_FIF.search(path.name):
        return "a FIF file that holds no continuous or epoched data"
    if ending(path) == ".eeg" and not _is_nihon_kohden(path):
        return "samples that need a .vhdr header to be read"
    first = re.sub(r"-\d+(\.fif(\.gz)?)$", r"\1", path.name, flags=re.IGNORECASE)
    if first != path.name and first.lower() in siblings:
        from gpuclean.io.mne_files import continues

        return _PART * continues(path, path.with_name(first))
    return _PART * bool(_LATER_FIF.search(path.name))


def _why_not_folder(path: Path, output: Path, seen: set[Path], at_bids_root: bool) -> str:
    real = path.resolve()
    reasons = {
        "hidden": path.name.startswith(".") or path.name == "__MACOSX",
        "written by gpuclean": real == output
        or path.name in (RECORDS, REPORT)
        or (path / RECORDS).is_dir(),
        "not a subject's folder, in a BIDS data set": at_bids_root and path.name[:4] != "sub-",
        "a link to a folder that is searched anyway": path.is_symlink()
        and (real in seen or path.parent.resolve().is_relative_to(real)),
    }
    return next((reason for reason, holds in reasons.items() if holds), "")


def _walk(folder: Path, output: Path, plan: Plan, mirror: Path) -> Iterator[Path]:
    """Yield the likely recordings below a folder, in order of name."""

    def fail(error: OSError) -> None:
        raise ValueError(f"cannot search {error.filename}: {error.strerror}")

    roots: list[Path] = []
    seen: set[Path] = set()
    for current, folders, files in os.walk(folder, onerror=fail, followlinks=True):
        here = Path(current)
        if DESCRIPTION in files:
            roots.append(here)
            plan.data_sets.append((here, mirror / here.relative_to(folder)))
        in_bids = any(here.is_relative_to(root) for root in roots)
        seen.add(here.resolve())
        bundles = [name for name in folders if name.lower().endswith(".mff")]
        inner = sorted(set(folders) - set(bundles))
        reasons = {
            name: _why_not_folder(here / name, output, seen, here in roots) for name in inner
        }
        folders[:] = [name for name in inner if not reasons[name]]
        siblings = {name.lower() for name in files}
        for name in sorted(files + bundles):
            reasons[name] = _why_not_file(here / name, siblings, in_bids)
            if not reasons[name]:
                yield here / name
        plan.others |= {here / name: why for name, why in reasons.items() if why}


def find_recordings(inputs: Sequence[Path], output: Path, desc: str | None = None) -> Plan:
    """Return what to clean. A lone folder is mirrored in `output`, and several each by name."""
    plan, real_output = Plan(), output.resolve()
    if output.exists() and not output.is_dir():
        raise ValueError(f"the output {output} is a file; it must be a folder")
    folders = [path for path in inputs if path.is_dir() and ending(path) != ".mff"]
    for given in inputs:
        if not given.exists():
            raise ValueError(f"{given} does not exist")
        if given not in folders:
            name = PurePosixPath(bids.described(output_name(given), desc))
            plan.places.append((Place(given, output, name), True))
            continue
        if given.resolve() == real_output:
            raise ValueError(f"the output folder is the input, {given}; choose another")
        prefix = given.name if len(folders) > 1 else ""
        for path in _walk(given, real_output, plan, output / prefix):
            own = bids.described(output_name(path), desc)
            name = PurePosixPath(prefix, *path.parent.relative_to(given).parts, own)
            plan.places.append((Place(path, output, name), False))
    plan.places = _without_clashes(plan.places)
    if not plan.places:
        example = next((f"; {path.name} is {why}" for path, why in plan.others.items()), "")
        raise ValueError(f"found no recording in {', '.join(map(str, inputs))}{example}")
    return plan


def _without_clashes(places: list[tuple[Place, bool]]) -> list[tuple[Place, bool]]:
    sources = {place.source.resolve() for place, _ in places}
    by_name: dict[str, tuple[Place, bool]] = {}
    for place, named in places:
        if place.target.resolve() in sources or (
            place.target.exists() and place.source.exists() and place.target.samefile(place.source)
        ):
            raise ValueError(f"the output {place.target} is an input; choose another folder")
        # Many disks do not tell case or the two spellings of an accent apart.
        key = unicodedata.normalize("NFC", str(place.name)).casefold()
        other, _ = by_name.setdefault(key, (place, named))
        if other.source.resolve() != place.source.resolve():
            raise ValueError(
                f"{other.source} and {place.source} would both be written to {place.target}; "
                "pass the folder that holds both, or clean them into different folders"
            )
    return list(by_name.values())
