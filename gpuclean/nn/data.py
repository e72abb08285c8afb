"""A corpus as a PyTorch data set, and batches of its windows."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from gpuclean.corpus.windows import WindowReader
from gpuclean.support import validate


class Windows(torch.utils.data.Dataset[Any]):
    """The windows of a corpus that `gpuclean.batch.pack_files` made.

    Each is a finite float32 tensor of ``(channels, samples)`` in microvolts. With `events` or
    `labels`, an item is a pair of that and its label. No window crosses a break or a bad span.
    Recordings that have the same channels give them in the same order.

    Parameters
    ----------
    corpus : path
    seconds : float
        A window's length.
    stride : float, optional
        The seconds from one window's start to the next. By default they lie end to end. With
        `events`, each event then gives every window that fits in it, and at least one.
    events : dict, optional
        The names of events, and a label for each. A window then starts at each such event.
    offset : float
        The seconds from an event to the start of its window.
    labels : dict, optional
        A label for each subject or recording. The other recordings are left out.
    keep_bad : bool
        Keep the windows that touch a bad span. Samples that are not finite become 0.
    info : bool
        Make each item a dict of ``signal``, the standard ``ch_names``, their ``positions`` as
        ``(channels, 3)`` on the unit sphere or zeros, the recording's robust ``scale`` in
        microvolts, and any ``label``. `collate` makes batches of these.

    Attributes
    ----------
    sfreq : float or None
        In hertz, if all the windows have the same.
    ch_names : list of str or None
        Likewise.
    dropped : collections.Counter
        For each key of `events` or `labels`, the windows lost to bad spans, breaks or ends.

    Warns
    -----
    UserWarning
        If a label loses much more than the others, or if the windows differ in their rate, or
        without `info` in their channels.
    """

    __module__ = "gpuclean.nn"

    def __init__(
        self,
        corpus: str | os.PathLike[str],
        seconds: float,
        *,
        stride: float | None = None,
        events: Mapping[str, Any] | None = None,
        offset: float = 0.0,
        labels: Mapping[str, Any] | None = None,
        keep_bad: bool = False,
        info: bool = False,
    ) -> None:
        self._info = validate.flag("info", info)
        self._reader = reader = WindowReader(
            corpus, seconds, stride, events, offset, labels, keep_bad
        )
        self.dropped = reader.dropped
        owners = reader.owners
        rates = np.unique(reader.recordings.rates[owners]).tolist()
        caps = reader.recordings.caps_of(owners)
        self.sfreq: float | None = rates[0] if len(rates) == 1 else None
        self.ch_names = list(caps[0].names) if len(caps) == 1 else None
        for doubt in (*reader.doubts, *self._mixtures(rates, len(caps))):
            warnings.warn(doubt, stacklevel=2)

    def _mixtures(self, rates: Sequence[float], caps: int) -> Iterator[str]:
        if len(rates) > 1:
            listed = ", ".join(f"{rate:g}" for rate in rates)
            yield f"the recordings are at {listed} Hz; pack with resample to give them one rate"
        if caps > 1 and not self._info:
            yield (
                f"the recordings have {caps} different sets of channels, so a row means another "
                "channel from window to window; pack with channels, or give info=True"
            )

    def __len__(self) -> int:
        return len(self._reader)

    def __getitem__(self, index: int) -> Any:
        values, owner, labels = self._reader.read(index)
        signal = torch.from_numpy(values)
        if not self._info:
            return (signal, *labels) if labels else signal
        recordings = self._reader.recordings
        item = {
            "signal": signal,
            "ch_names": list(recordings.cap(owner).standard_names),
            "positions": torch.from_numpy(recordings.positions(owner)),
            "scale": torch.tensor(recordings.scale(owner), dtype=torch.float32),
        }
        return item | {"label": labels[0]} if labels else item

    @property
    def table(self) -> np.recarray[Any, Any]:
        """Each window's ``recording``, ``subject``, ``onset`` in seconds and any ``label``.

        With `keep_bad` it has ``bad`` too. The columns of a BIDS ``participants.tsv`` follow. It
        is made anew each time.
        """
        return self._reader.table()


def collate(items: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Make a batch of windows that may have different channels, as a DataLoader's ``collate_fn``.

    Parameters
    ----------
    items : sequence of dict
        From `Windows` with ``info=True``.

    Returns
    -------
    dict
        ``signal`` is ``(batch, channels, samples)`` and ``positions`` is ``(batch, channels, 3)``,
        both with zeros after a window's own channels. ``mask`` is ``(batch, channels)``, and True
        for those channels. ``ch_names`` has a list for each window. Other values are stacked.
    """
    if not all(isinstance(item, Mapping) for item in items):
        raise TypeError("collate takes the items of Windows(..., info=True)")
    lengths = sorted({item["signal"].shape[-1] for item in items})
    if len(lengths) > 1:
        raise ValueError(f"the windows have {lengths} samples; pack with resample for one rate")
    batch: dict[str, Any] = {}
    for key in items[0]:
        values = [item[key] for item in items]
        if key in ("signal", "positions"):
            batch[key] = torch.nn.utils.rnn.pad_sequence(values, batch_first=True)
        else:
            batch[key] = values if key == "ch_names" else torch.utils.data.default_collate(values)
    counts = torch.tensor([len(item["signal"]) for item in items])
    batch["mask"] = torch.arange(batch["signal"].shape[1]) < counts[:, None]
    return batch
