"""Reads a Lab Streaming Layer stream, and publishes it cleaned."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gpuclean.live.cleaner import Live
from gpuclean.live.relay import Relay
from gpuclean.methods.adaptive.streaming.history import Floats

_LOOK = 0.5  # Seconds to wait for a stream to appear.
_ANSWER = 3.0  # Seconds to wait for its description.
_PULL = 0.1  # Seconds to wait for a sample.
_BUFFER = 360  # Seconds that an inlet holds. The relay tells of any that overflow.
_LONGER_LOOK = 2.0  # Seconds, if no stream of the name says that it is EEG.
_SILENCE = 5.0  # Seconds, after which another source of the name is sought.

_log = logging.getLogger("gpuclean")


def _pylsl() -> Any:
    try:
        import pylsl
    except (ImportError, RuntimeError) as error:
        raise ValueError(f"this needs pylsl: pip install 'gpuclean[live]' ({error})") from None
    return pylsl


class Layout(NamedTuple):
    """What must stay the same for a restarted source to keep its outlet."""

    sfreq: float
    labels: tuple[str, ...]
    is_wide: bool  # Whether float32 could not hold its values.


def _children(element: Any) -> Iterator[Any]:
    child = element.first_child()
    while not child.empty():
        yield child
        child = child.next_sibling()


def _labels(info: Any) -> tuple[str, ...]:
    """Return labels that also say each channel's type. Any that are not described are numbered."""
    description = info.desc()
    labels = list[str]()
    for channel in (*_children(description.child("channels")), *_children(description)):
        if channel.name() == "channel":
            label = channel.child_value("label") or channel.child_value("name")
            kind = channel.child_value("type")
            prefix = ""
            if "EOG" in kind.upper():
                prefix = "EOG "
            elif kind.upper() not in ("", "EEG"):
                prefix = "misc "
            labels.append(prefix + (label or str(len(labels) + 1)))
    return (*labels, *map(str, range(len(labels) + 1, info.channel_count() + 1)))[
        : info.channel_count()
    ]


def _layout(info: Any) -> Layout:
    pylsl = _pylsl()
    if info.channel_format() == pylsl.cf_string:
        raise ValueError(f"{info.name()} is a stream of text, such as markers, and not of samples")
    if not info.nominal_srate():
        raise ValueError(f"{info.name()} is irregular: it states no sampling rate")
    is_wide = info.channel_format() in (pylsl.cf_double64, pylsl.cf_int32, pylsl.cf_int64)
    return Layout(info.nominal_srate(), _labels(info), is_wide)


def _outlet(info: Any, layout: Layout) -> Any:
    pylsl = _pylsl()
    # Recorders find a restarted stream by this, so it is our own and the same in every run.
    identity = f"gpuclean-{info.name()}-{info.source_id()}"
    kind = pylsl.cf_double64 if layout.is_wide else pylsl.cf_float32
    own = pylsl.StreamInfo(
        f"{info.name()}-clean", info.type(), info.channel_count(), layout.sfreq, kind, identity
    )
    for child in _children(info.desc()):
        own.desc().append_copy(child)
    return pylsl.StreamOutlet(own)


def streams() -> list[tuple[str, str, int, float]]:
    """Return the name, type, channel count and rate of each stream that answers."""
    found = _pylsl().resolve_streams(3 * _LOOK)
    return sorted(
        (info.name(), info.type(), info.channel_count(), info.nominal_srate()) for info in found
    )


class Bridge:
    """Cleans the stream `name` into ``name-clean``, with a `Live` that `make` gives for its layout.

    Attributes
    ----------
    relay : Relay or None
        Once the stream has been found.
    """

    def __init__(self, name: str, make: Callable[[Layout], Live]) -> None:
        self._pylsl = _pylsl()
        self._name = name
        self._make = make
        self._inlet: Any = None
        self._layout: Layout | None = None
        self._uid = ""
        self._type = ""
        #: The other sources of EEG that had this name at the start. They are someone else's.
        self._strangers: set[str] | None = None
        self._heard_at = 0.0
        self._is_silent = False
        self.relay: Relay | None = None
        _log.info("Waiting for the stream %s.", name)

    def _candidates(self) -> list[Any]:
        """Return the streams of the name, which need not be unique. EEG outranks the rest."""
        found = []
        for seconds in (_LOOK, _LONGER_LOOK):
            found = [
                info for info in self._pylsl.resolve_streams(seconds) if info.name() == self._name
            ]
            if eeg := [info for info in found if "EEG" in info.type().upper()]:
                found = eeg
            if eeg or not found:
                break
        if self._layout:  # The source's other streams may outlive its EEG, or come back sooner.
            found = [info for info in found if info.type() == self._type]
        found = [info for info in found if info.source_id() not in (self._strangers or ())]
        return sorted(found, key=lambda info: (-info.nominal_srate(), info.source_id()))

    def _connect(self) -> None:
        pylsl = self._pylsl
        found = [info for info in self._candidates() if not self._inlet or info.uid() != self._uid]
        if not found:
            return
        _layout(found[0])
        self._type = found[0].type()
        if self._strangers is None:
            self._strangers = {info.source_id() for info in found} - {found[0].source_id()}
            if len(found) > 1:
                taken = found[0].source_id() or found[0].hostname()
                _log.warning("%d streams are called %s. Taking %s.", len(found), self._name, taken)
        # An inlet that recovers by itself would not notice another rate, or other channels.
        inlet = pylsl.StreamInlet(
            found[0], _BUFFER, recover=False, processing_flags=pylsl.proc_clocksync
        )
        info = inlet.info(_ANSWER)
        layout = _layout(info)
        if self.relay:
            self.relay.flush()
        if layout != self._layout:
            live = self._make(layout)
            outlet = _outlet(info, layout)

            def publish(cleaned: Floats, stamps: Floats) -> None:
                outlet.push_chunk(
                    np.ascontiguousarray(cleaned.T, "f8" if layout.is_wide else "f4"),
                    stamps.tolist(),
                )

            self._layout = layout
            self.relay = Relay(live, publish, pylsl.local_clock)
        inlet.open_stream(_ANSWER)
        self._inlet = inlet
        self._uid = info.uid()
        self._heard_at = time.monotonic()
        _log.info(
            "Publishing %s-clean: %d channels at %g Hz.",
            self._name,
            len(layout.labels),
            layout.sfreq,
        )

    def _pull(self, relay: Relay) -> None:
        # Waiting for a whole chunk would add its length to the latency.
        first, stamp = self._inlet.pull_sample(_PULL)
        if stamp is None and time.monotonic() > self._heard_at + _SILENCE:
            # A source that sleeps or leaves the network never closes its connection.
            if not self._is_silent:
                _log.warning("The stream %s is silent. Looking for another source.", self._name)
            self._is_silent = True
            relay.flush()
            self._connect()
        elif stamp is not None:
            self._heard_at = time.monotonic()
            self._is_silent = False
            rest: Any = [], []
            with contextlib.suppress(self._pylsl.util.LostError):  # The next pull says so again.
                rest = self._inlet.pull_chunk()
            relay.take(np.array([first, *rest[0]], float).T, np.array([stamp, *rest[1]]))

    def step(self) -> None:
        """Pass on what has arrived, or look for the stream. It returns within a few seconds."""
        try:
            if self._inlet and self.relay:
                self._pull(self.relay)
            else:
                self._connect()
        except self._pylsl.util.TimeoutError:
            pass
        except self._pylsl.util.LostError:
            if self._inlet and self.relay:
                self.relay.flush()
                _log.warning("The stream %s was lost. Waiting for it.", self._name)
            self._inlet = None
