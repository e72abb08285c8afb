"""Moves finished files into place, so that a stop at any moment leaves nothing partial.

An attempt writes in a staging folder of its own. It then removes its earlier output, saves the
record, and renames the new files, the main one last. So every output has a record that owns it.
"""

import contextlib
import os
from dataclasses import replace
from pathlib import Path

from gpuclean.batch.layout import Place
from gpuclean.batch.records import Record, save_record


def refuse_foreign(
    paths: list[Path], inputs: list[Path], old: Record | None, overwrite: bool
) -> None:
    """Raise an error if any of these outputs exists and is not as an earlier run left it."""
    ours = {known.name: known for known in old.outputs} if old else {}
    for path in filter(os.path.lexists, paths):
        if path.exists() and any(map(path.samefile, inputs)):
            raise ValueError(f"the output {path} is an input; choose another folder")
        if not overwrite and not (path.name in ours and ours[path.name].matches(path)):
            changed = path.name in ours
            cause = (
                "has changed since gpuclean wrote it" if changed else "was not written by gpuclean"
            )
            raise ValueError(f"{path} {cause}; --overwrite replaces it")
    # The same name from another file is a clash, unless the data set has merely moved.
    if old and paths[0].exists() and not overwrite:
        other = Path(old.source)
        if (
            other.exists()
            and not other.samefile(inputs[0])
            and not old.inputs[0].matches(inputs[0])
        ):
            raise ValueError(f"{paths[0]} was made from {other}; --overwrite replaces it")


def commit(place: Place, record: Record, old: Record | None, staged: dict[Path, Path]) -> Record:
    """Give each staged file its final name, and return the record as it was saved."""
    place.target.parent.mkdir(parents=True, exist_ok=True)
    folder = staged[place.target].parent
    place.page.unlink(missing_ok=True)
    earlier_outputs = old.outputs if old else []
    for known in earlier_outputs:
        path = place.target.with_name(known.name)
        if known.matches(path):
            path.unlink(missing_ok=True)
    save_record(record, place.record, folder)
    for target, path in reversed(staged.items()):
        path.replace(target)
    # Renaming changed the files' times. With the new ones, a rerun need not read them.
    outputs = [known.restamped(path) for known, path in zip(record.outputs, staged, strict=True)]
    record = replace(record, outputs=outputs)
    with contextlib.suppress(OSError):
        save_record(record, place.record, folder)
    return record
