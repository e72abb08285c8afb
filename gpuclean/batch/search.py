"""Finds the recordings among the inputs, and refuses a run that would overwrite or mix them."""

import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from gpuclean import io
from gpuclean.batch import bids
from gpuclean.batch.layout import RECORDS, REPORT, SUMMARY, Place

# Tables about recordings, FIF files that hold no continuous or epoched data, and later parts.
_NOT_RECORDINGS = re.compile(
    r"((^|_)(events|channels|electrodes|participants|scans|sessions)\.[ct]sv"
    r"|[-_](ave|cov|eve|fwd|ica|info|inv|proj|src|trans|bem|bem-sol|head|annot|fiducials)\.fif(\.gz)?"
    r"|_split-0*([2-9]|[1-9]\d+)_\w+\.fif)$",
    re.IGNORECASE,
)


@dataclass
class Plan:
    """The recordings to clean, with whether each was named and not merely found."""

    places: list[tuple[Place, bool]] = field(default_factory=list)
    #: Each BIDS data set's root, and the folder that becomes its derivative.
    data_sets: list[tuple[Path, Path]] = field(default_factory=list)


def _is_part_of_another(path: Path, siblings: set[str]) -> bool:
    if io.ending(path) == ".eeg":  # Alone it is Nihon Kohden's.
        return not {f"{path.stem}.{end}".lower() for end in ("21e", "pnt", "log")} & siblings
    first = re.sub(r"-\d+(\.fif(\.gz)?)$", r"\1", path.name, flags=re.IGNORECASE)
    if first != path.name and first.lower() in siblings:
        from gpuclean.io.mne_files import continues

        return continues(path, path.with_name(first))
    return False


def _walk(folder: Path, output: Path, plan: Plan, mirror: Path) -> Iterator[Path]:
    """Yield the likely recordings below a folder, in order of name."""

    def fail(error: OSError) -> None:
        raise ValueError(f"cannot search {error.filename}: {error.strerror}")

    roots: list[Path] = []
    seen: set[Path] = set()
    for current, folders, files in os.walk(folder, onerror=fail, followlinks=True):
        here = Path(current)
        if bids.DESCRIPTION in files:
            roots.append(here)
            plan.data_sets.append((here, mirror / here.relative_to(folder)))
        in_bids = any(here.is_relative_to(root) for root in roots)
        bundles = [name for name in folders if name.lower().endswith(".mff")]
        seen.add(real := here.resolve())
        folders[:] = sorted(
            name
            for name in folders
            if not (name.startswith(".") or name in (RECORDS, REPORT, "__MACOSX", *bundles))
            and (here not in roots or name.startswith("sub-"))
            and not (here / name / RECORDS).is_dir()  # An earlier run's output.
            and (inner := (here / name).resolve()) != output
            and not ((here / name).is_symlink() and (inner in seen or real.is_relative_to(inner)))
        )
        siblings = {name.lower() for name in files}
        for name in sorted(files + bundles):
            path = here / name
            if name.startswith(".") or name == SUMMARY or not io.is_readable(path):
                continue
            if _NOT_RECORDINGS.search(name) or _is_part_of_another(path, siblings):
                continue
            if not in_bids or bids.is_recording(path):
                yield path


def find_recordings(inputs: Sequence[Path], output: Path) -> Plan:
    """Return what to clean. A lone folder is mirrored in `output`, and several each by name."""
    plan, real_output = Plan(), output.resolve()
    if output.exists() and not output.is_dir():
        raise ValueError(f"the output {output} is a file; it must be a folder")
    folders = [path for path in inputs if path.is_dir() and not io.is_readable(path)]
    for given in inputs:
        if not given.exists():
            raise ValueError(f"{given} does not exist")
        if given not in folders:
            name = PurePosixPath(io.output_name(given))
            plan.places.append((Place(given, output, name), True))
            continue
        if given.resolve() == real_output:
            raise ValueError(f"the output folder is the input, {given}; choose another")
        prefix = given.name if len(folders) > 1 else ""
        for path in _walk(given, real_output, plan, output / prefix):
            name = PurePosixPath(
                prefix, *path.parent.relative_to(given).parts, io.output_name(path)
            )
            plan.places.append((Place(path, output, name), False))
    plan.places = _without_clashes(plan.places)
    if not plan.places:
        raise ValueError(f"found no recording in {', '.join(map(str, inputs))}")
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
