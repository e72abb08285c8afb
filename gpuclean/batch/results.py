"""What a run says of each file."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from gpuclean.assessment.quality import Quality
from gpuclean.batch.layout import Place
from gpuclean.batch.records import Record
from gpuclean.findings.finding import Finding
from gpuclean.io.bad_spans import BadSpans

Status = Literal[
    "cleaned", "already done", "would clean", "assessed", "no EEG", "failed", "not a recording"
]


@dataclass(frozen=True)
class Result:
    """How one file fared: a row of the summary table.

    Attributes
    ----------
    source, output : Path
    status : str
        "cleaned", "already done", "would clean", "assessed", "no EEG", "failed" or
        "not a recording". The last is for a file that a search found, such as notes, and is no
        failure.
    message : str
        The cause of a failure, or notes on the output.
    record : Path or None
        The file for `load_record`.
    duration, seconds : float
        The recording's length and the time that cleaning took, both in seconds.
    channels_cleaned, channels_skipped, artifacts : int
    variance_removed : float
        As a share of the cleaned channels' variance.
    flags : tuple of str
        What deserves a look, in a word or two.
    findings : tuple of Finding
    quality : Quality or None
        Of the input, if it was assessed.
    repaired : tuple of str
        The channels that were interpolated.
    bad_spans : BadSpans or None
        Of the result, if it was marked.
    usable : float or None
        The share of the time outside those, or else outside the input's if it was assessed.
    """

    source: Path
    output: Path
    status: Status
    message: str = ""
    record: Path | None = None
    duration: float = 0.0
    seconds: float = 0.0
    channels_cleaned: int = 0
    channels_skipped: int = 0
    artifacts: int = 0
    variance_removed: float = 0.0
    flags: tuple[str, ...] = ()
    findings: tuple[Finding, ...] = ()
    quality: Quality | None = field(default=None, hash=False)
    repaired: tuple[str, ...] = ()
    bad_spans: BadSpans | None = None
    usable: float | None = None
    #: The other files that the recording is made of.
    _companions: tuple[Path, ...] = field(default=(), repr=False, compare=False)
    _skipped_steps: tuple[str, ...] = field(default=(), repr=False, compare=False)

    @property
    def ok(self) -> bool:
        """Whether the file needs nothing more."""
        return self.status not in ("no EEG", "failed")


def from_record(place: Place, status: Status, record: Record) -> Result:
    """Return the result of a file that is clean."""
    faults = {
        "flat channels": record.flat,
        "clipped channels": record.saturated or record.clipped_samples,
    }
    if quality := record.quality:
        faults["bad channels"] = [
            name for name in quality.bad_channels if name not in record.repaired
        ]
    flags = [name for name, found in faults.items() if found]
    flags += dict.fromkeys(finding.code.replace("-", " ") for finding in record.findings)
    return Result(
        place.source,
        place.target,
        status,
        "; ".join(record.notes),
        place.record,
        record.duration,
        record.seconds,
        len(record.cleaned_together) + len(record.cleaned_alone),
        len(record.skipped),
        len(record.artifacts["onset"]),
        record.variance_removed,
        tuple(flags),
        record.findings,
        record.quality,
        tuple(record.repaired),
        record.bad_spans,
        record.usable,
        tuple(place.source.parent / known.name for known in record.inputs[1:]),
        tuple(record.skipped_steps),
    )
