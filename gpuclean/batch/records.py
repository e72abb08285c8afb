"""The stored record of what was done to one file."""

import dataclasses
import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xxhash

from gpuclean.assessment.quality import Quality
from gpuclean.findings.finding import Finding
from gpuclean.io.bad_spans import BadSpans, restored_spans, stored_spans, usable_share
from gpuclean.io.changes import Changes, Filtering
from gpuclean.methods.settings import unnamed_model
from gpuclean.support.atomic import write_atomically

_FORMAT = "gpuclean-record"
_VERSION = 4


class NewerRecordError(ValueError):
    """A record was written by a later release."""


@dataclass(frozen=True)
class Identity:
    """A file's name, size in bytes and XXH3-128 digest, and the times that spare rereading it."""

    name: str
    size: int
    digest: str
    stamp: list[int]

    @classmethod
    def of(cls, path: Path, name: str | None = None) -> "Identity":
        """Read a file, or all the files in a folder."""
        stamp = _stamp(path)
        digest = xxhash.xxh3_128()
        size = 0
        parts = sorted(path.rglob("*")) if path.is_dir() else [path]
        for part in parts:
            if not part.is_dir():
                with part.open("rb") as file:
                    while block := file.read(2**20):
                        digest.update(block)
                        size += len(block)
        return cls(name or path.name, size, digest.hexdigest(), stamp)

    def restamped(self, path: Path) -> "Identity":
        """Return the identity with the times of the file at `path`."""
        return dataclasses.replace(self, stamp=_stamp(path))

    def matches(self, path: Path) -> bool:
        """Return whether the file at `path` has this content."""
        if not path.exists() or (path.is_file() and path.stat().st_size != self.size):
            return False
        return (path.is_file() and _stamp(path) == self.stamp) or Identity.of(
            path
        ).digest == self.digest


def _stamp(path: Path) -> list[int]:
    status = path.stat()
    return [status.st_mtime_ns, status.st_ctime_ns]


@dataclass(frozen=True)
class Record:
    """What was done to one recording. The manual's page on files describes each field."""

    source: str
    inputs: list[Identity]
    outputs: list[Identity]
    gpuclean: str
    settings: dict[str, Any]
    backend: str
    duration: float
    unit: str
    cleaned_together: list[str]
    cleaned_alone: list[str]
    skipped: list[list[str]]
    flat: list[str]
    saturated: list[str]
    clipped_samples: int
    artifacts: dict[str, list[float]]
    variance_removed: float
    variance_removed_by_channel: list[list[Any]]
    scalp_maps: list[dict[str, Any]]
    notes: list[str]
    seconds: float
    revision: int = 1
    findings: tuple[Finding, ...] = ()
    model: str | None = None
    mains: float | None = None
    repaired: Sequence[str] = ()
    quality: Quality | None = None
    corpus: dict[str, Any] | None = None
    bad_spans: BadSpans | None = None
    skipped_steps: Sequence[str] = ()
    removals: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)

    @property
    def method_name(self) -> str:
        """The name of the method that removed the eyes, or "none"."""
        return str(self.settings["method"]["method"])

    @property
    def usable(self) -> float | None:
        """The share of the result that is not marked, or else of the input if it was assessed."""
        if self.bad_spans is not None:
            return usable_share(self.bad_spans, self.duration)
        return self.quality.usable if self.quality else None

    @property
    def filtering(self) -> Filtering:
        """The filters that the cleaned channels went through."""
        done = {key: value for key, value in self.settings.items() if key not in self.skipped_steps}
        return Filtering(done.get("highpass"), done.get("lowpass"), self.mains)

    @property
    def reference(self) -> str | None:
        """The new reference, if any: "average", or channel names with commas between them."""
        stored = self.settings.get("reference")
        return ", ".join(stored) if isinstance(stored, list) else stored

    @property
    def output_rate(self) -> float | None:
        """The sampling rate in hertz to which the recording was resampled, if it was."""
        return self.settings.get("resample")

    def for_report(self) -> dict[str, Any]:
        """Return its fields, with what a report must know to set the output beside the input."""
        moves_levels = Changes(self.filtering, reference=self.reference).moves_levels
        derived = {"moves_levels": moves_levels, "is_converted": bool(self.output_rate)}
        return vars(self) | derived | {"usable": self.usable}


def save_record(record: Record, path: Path, staging: Path) -> None:
    """Write a record as JSON, with a line for each field."""
    fields = {"format": _FORMAT, "version": _VERSION} | vars(record)
    fields["quality"] = record.quality and record.quality.stored()
    fields["bad_spans"] = None if record.bad_spans is None else stored_spans(record.bad_spans)
    lines = (f'  "{k}": {json.dumps(v, default=vars, allow_nan=False)}' for k, v in fields.items())
    write_atomically(path, "{\n" + ",\n".join(lines) + "\n}\n", staging)


def load_record(path: str | os.PathLike[str]) -> Record:
    """Return the record in a JSON file under an output folder's ``gpuclean-records``."""
    try:
        stored = json.loads(Path(path).read_bytes())
        if stored["format"] == _FORMAT and stored["version"] > _VERSION:
            raise NewerRecordError(
                f"{path} has format version {stored['version']}, but this release reads version "
                f"{_VERSION}; upgrade gpuclean"
            )
        if stored["version"] == 1:  # Every method was at its first revision, and none was checked.
            stored |= {"revision": 1, "findings": []}
        if stored["version"] < 3:
            stored["model"] = unnamed_model(
                stored["settings"]["method"]["method"], stored["revision"]
            )
        stored = {"mains": None, "repaired": [], "quality": None, "corpus": None} | stored
        if stored["version"] < 4:  # No result was judged.
            stored |= {"bad_spans": None, "skipped_steps": [], "removals": {}}
        fields = {field.name: stored[field.name] for field in dataclasses.fields(Record)}
        for key in ("inputs", "outputs"):
            fields[key] = [Identity(**identity) for identity in fields[key]]
        fields["quality"] = stored["quality"] and Quality.restored(stored["quality"])
        if stored["bad_spans"] is not None:
            fields["bad_spans"] = restored_spans(stored["bad_spans"])
        fields["findings"] = tuple(
            Finding(**each | {"channels": tuple(each["channels"])}) for each in stored["findings"]
        )
    except (KeyError, TypeError, RecursionError, json.JSONDecodeError, UnicodeError) as error:
        cause = f"{type(error).__name__}: {error}"  # A decoding error's repr holds the whole file.
        raise ValueError(f"{path} is not a whole gpuclean record ({cause})") from None
    return Record(**fields)
