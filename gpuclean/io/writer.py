"""Where a result goes: an array, a copy of the input file, a new file, or a corpus."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path

from gpuclean.backends.containers import Array
from gpuclean.io.changes import Changes
from gpuclean.io.groups import Group
from gpuclean.io.recording import Block, FileRecording, Stream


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


class CopyWriter(Writer):
    """Writes a copy of a recording in its own format, in the staging folder of `target`."""

    def __init__(self, recording: FileRecording, target: Path) -> None:
        super().__init__()
        self._recording = recording
        self._target = target
        if recording.becomes_fif:
            self.notes.append(
                f"written as FIF, since MNE cannot write {recording.path.suffix} files"
            )

    def begin(self, groups: Sequence[Group], changes: Changes) -> None:
        self._recording.changes = changes
        self._recording.begin(self._target.parent, self._target.name)

    def write(self, stream: Stream, block: Block, values: Array) -> None:
        self._recording.write(stream, block, values)

    def finish(self, changes: Changes) -> None:
        recording = self._recording
        recording.changes = changes
        recording.finish()
        if recording.states_filters and changes.filtered:
            self.notes.append("what its header says of filters is now stale")
        if changes.reference and not recording.can_state_reference:
            self.notes.append("its format cannot state the new reference, which the record has")
