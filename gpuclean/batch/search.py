"""Finds the recordings among the inputs, and refuses a run that would overwrite or mix them."""

import logging
import os
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from os.path import exists, isdir, isfile, islink, realpath  # Unlike Path's, these never raise.
from pathlib import Path, PurePosixPath

from gpuclean.batch.derivative import is_sidecar
from gpuclean.batch.layout import OWN_NAMES, RECORDS, Place
from gpuclean.io.bids_files import DESCRIPTION, forget_listings, modality
from gpuclean.io.formats import MARKS_TABLE, ending, format_of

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
_log = logging.getLogger("gpuclean")


@dataclass
class Plan:
    """The recordings to clean, with whether each was named and not merely found."""

    places: list[tuple[Place, bool]] = field(default_factory=list)
    #: For each BIDS data set's root, the folder that becomes its derivative, and its sidecars.
    data_sets: dict[Path, tuple[Path, list[Path]]] = field(default_factory=dict)
    #: Every other file or folder that the search met, and why it is no task.
    others: dict[Path, str] = field(default_factory=dict)

    def data_set_of(self, path: Path) -> Path | None:
        """Return the root of the BIDS data set that a file lies in."""
        return next((folder for folder in path.parents if folder in self.data_sets), None)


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
    if path.name in OWN_NAMES or path.name.endswith(MARKS_TABLE):
        return "written by gpuclean"
    if exists(path) and not (isfile(path) or isdir(path)):
        return "a pipe, a socket or a device"
    if format_of(path) is None:
        return "not a format that gpuclean reads"
    if in_bids and modality(path) != "eeg":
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


def _why_not_folder(path: Path, output: Path | None, seen: set[Path], at_bids_root: bool) -> str:
    real = Path(realpath(path))
    reasons = {
        "hidden": path.name.startswith(".") or path.name == "__MACOSX",
        "written by gpuclean": real == output or path.name in OWN_NAMES or isdir(path / RECORDS),
        "not a subject's folder, in a BIDS data set": at_bids_root and path.name[:4] != "sub-",
        "a link to a folder that is searched anyway": islink(path)
        and (real in seen or path.parent.resolve().is_relative_to(real)),
    }
    return next((reason for reason, holds in reasons.items() if holds), "")


def _walk(folder: Path, output: Path | None, plan: Plan, mirror: Path) -> Iterator[Path]:
    """Yield the likely recordings below a folder, in order of name."""

    def leave_out(error: OSError) -> None:
        path = Path(error.filename)
        if path == folder:
            raise ValueError(f"cannot search {path}: {error.strerror}")
        plan.others[path] = f"a folder that cannot be read ({error.strerror})"
        _log.warning("%s could not be searched: %s", path, error.strerror)

    seen: set[Path] = set()
    for current, folders, files in os.walk(folder, onerror=leave_out, followlinks=True):
        here = Path(current)
        if DESCRIPTION in files:
            plan.data_sets[here] = mirror / here.relative_to(folder), []
        root = plan.data_set_of(here / DESCRIPTION)
        seen.add(Path(realpath(here)))
        bundles = [name for name in folders if name.lower().endswith(".mff")]
        inner = sorted(set(folders) - set(bundles))
        reasons = {name: _why_not_folder(here / name, output, seen, here == root) for name in inner}
        folders[:] = [name for name in inner if not reasons[name]]
        siblings = {name.lower() for name in files}
        for name in sorted(files + bundles):
            reasons[name] = _why_not_file(here / name, siblings, root is not None)
            if not reasons[name]:
                yield here / name
            elif root and is_sidecar(root, here / name) and isfile(here / name):
                plan.data_sets[root][1].append(here / name)
        plan.others |= {here / name: why for name, why in reasons.items() if why}


def find_recordings(
    inputs: Sequence[Path],
    folder: Path | None,
    own_name: Callable[[Path], str] = lambda path: path.name,
) -> Plan:
    """Return what to clean. A lone input folder is mirrored in `folder`, and several each by name.

    `own_name` gives each output's name. With no folder nothing is to be written, so they may clash.
    """
    plan = Plan()
    output = folder or Path()
    real_output = folder and folder.resolve()
    forget_listings()
    if output.exists() and not output.is_dir():
        raise ValueError(f"the output {output} is a file; it must be a folder")

    folders = {path for path in inputs if isdir(path) and ending(path) != ".mff"}
    for given in inputs:
        if not os.path.lexists(given):
            raise ValueError(f"{given} does not exist")
        if given not in folders:
            name = PurePosixPath(own_name(given))
            plan.places.append((Place(given, output, name), True))
            continue
        if given.resolve() == real_output:
            raise ValueError(f"the output folder is the input, {given}; choose another")
        prefix = given.name if len(folders) > 1 else ""
        for path in _walk(given, real_output, plan, output / prefix):
            name = PurePosixPath(prefix, *path.parent.relative_to(given).parts, own_name(path))
            plan.places.append((Place(path, output, name), False))
    plan.places = _without_clashes(plan.places) if folder else list(dict.fromkeys(plan.places))
    if not plan.places:
        example = next((f"; {path.name} is {why}" for path, why in plan.others.items()), "")
        raise ValueError(f"found no recording in {', '.join(map(str, inputs))}{example}")
    return plan


def _without_clashes(places: list[tuple[Place, bool]]) -> list[tuple[Place, bool]]:
    sources = {realpath(place.source) for place, _ in places}
    by_name: dict[str, tuple[Place, bool]] = {}
    for place, named in places:
        if realpath(place.target) in sources or (
            exists(place.target) and exists(place.source) and place.target.samefile(place.source)
        ):
            raise ValueError(f"the output {place.target} is an input; choose another folder")
        # Many disks do not tell case or the two spellings of an accent apart.
        key = unicodedata.normalize("NFC", str(place.name)).casefold()
        other, _ = by_name.setdefault(key, (place, named))
        if realpath(other.source) != realpath(place.source):
            raise ValueError(
                f"{other.source} and {place.source} would both be written to {place.target}; "
                "pass the folder that holds both, or clean them into different folders"
            )
    return list(by_name.values())
