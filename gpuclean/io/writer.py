"""Where a result goes: an array, a copy of the input file, a new file, or a corpus."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path

from gpuclean.backends.containers import Array
from gpuclean.io.bad_spans import BadSpan, newly_found
from gpuclean.io.changes import Changes
from gpuclean.io.formats import MARKS_TABLE, ending
from gpuclean.io.groups import Group
from gpuclean.io.recording import Block, FileRecording, Stream
from gpuclean.support.names import with_ending
from gpuclean.support.tables import write_table


class Writer(ABC):
    """Takes every picked sample of a result once.

    Attributes
    ----------
    needs_other_channels : bool
        Whether it must also be given the channels that are not cleaned.
    notes : list of str
        What the user should be told about the output.
    """

    needs_other_channels = False

    def __init__(self) -> None:
        self.notes: list[str] = []

    @abstractmethod
    def begin(self, groups: Sequence[Group], changes: Changes) -> None:
        """Get ready for a result with these groups."""

    def target(self, block: Block) -> Array | None:
        """Return a view of the result that any thread may fill, in place of a call to `write`."""
        return None

    @abstractmethod
    def write(self, stream: Stream, block: Block, values: Array) -> None:
        """Store a block's ``(rows, samples)``, which must not be written to."""

    def finish(self, changes: Changes) -> None:  # noqa: B027
        """Complete the output. `changes` now hold all that was found on the way."""


class FileWriter(Writer):
    """Writes a recording's result in the staging folder of `path`, with its marks.

    Attributes
    ----------
    assessed_spans : sequence of BadSpan
        The input's bad stretches. A FIF file gets them if the result itself was not judged.
    bad_spans : sequence of BadSpan
        Those that `save` is to put in the file.
    """

    def __init__(self, recording: FileRecording, path: Path) -> None:
        super().__init__()
        self.recording = recording
        self.path = path
        self.assessed_spans: Sequence[BadSpan] = ()
        self.bad_spans: Sequence[BadSpan] = ()

    @property
    @abstractmethod
    def can_mark(self) -> bool:
        """Whether the file can hold annotations."""

    @property
    @abstractmethod
    def is_fif(self) -> bool:
        """Whether the file is a FIF file."""

    @abstractmethod
    def save(self, changes: Changes) -> None:
        """Complete the files."""

    def finish(self, changes: Changes) -> None:
        if changes.bad_spans is None:
            self.bad_spans = newly_found(
                self.assessed_spans if self.is_fif and self.can_mark else ()
            )
        elif self.can_mark:
            self.bad_spans = newly_found(changes.bad_spans)
        else:
            self._write_marks_table(newly_found(changes.bad_spans))
        self.save(changes)

    def _write_marks_table(self, spans: Sequence[BadSpan]) -> None:
        name = with_ending(self.path.name, MARKS_TABLE)
        rows = [
            (round(span.onset, 6), round(span.duration, 6), span.description, span.item)
            for span in spans
        ]
        header = "onset", "duration", "description", "epoch"
        write_table(self.path.with_name(name), [header, *rows])
        self.notes.append(f"the file cannot hold marks, so they are in {name}")


class CopyWriter(FileWriter):
    """Writes a copy of a recording in its own format."""

    @property
    def can_mark(self) -> bool:
        return self.recording.can_mark

    @property
    def is_fif(self) -> bool:
        return self.recording.becomes_fif or ending(self.path).startswith(".fif")

    def begin(self, groups: Sequence[Group], changes: Changes) -> None:
        recording = self.recording
        if recording.becomes_fif:
            self.notes.append(
                f"written as FIF, since MNE cannot write {recording.path.suffix} files"
            )
        recording.changes = changes
        recording.begin(self.path.parent, self.path.name)

    def write(self, stream: Stream, block: Block, values: Array) -> None:
        self.recording.write(stream, block, values)

    def save(self, changes: Changes) -> None:
        recording = self.recording
        recording.changes = changes
        recording.bad_spans = self.bad_spans
        recording.finish()
        if recording.states_filters and changes.filtered:
            self.notes.append("what its header says of filters is now stale")
        if changes.reference and not recording.can_state_reference:
            self.notes.append("its format cannot state the new reference, which the record has")
