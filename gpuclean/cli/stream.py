"""``gpuclean stream``."""

import contextlib
import functools
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Annotated, Any

import numpy as np
import typer

from gpuclean.cli import console, options
from gpuclean.live import lsl
from gpuclean.live.cleaner import Live, check_settings
from gpuclean.live.relay import Relay, Status

_REPORT_EVERY = 5.0  # Seconds.
_DEMO_SECONDS = 30.0  # Seconds.
_LAST_DELIVERY = 0.3  # Seconds.
_DEMO_NAMES = "Fp1 Fp2 F7 F8 C3 C4 O1 O2".split()
_DEMO_RATE = 256.0
_DEMO_PACKET = 12
_LOSS = "samples-lost"


class _Headset:
    """Plays a simulated minute again and again, in real time. It opens no socket."""

    def __init__(self, live: Live) -> None:
        from gpuclean.simulate import recording

        self._signals = recording(60, _DEMO_RATE, ch_names=_DEMO_NAMES).data
        self._began = time.monotonic()
        self._played = 0
        self.relay: Relay | None = Relay(live, lambda *_: None, time.monotonic)

    def step(self) -> None:
        assert self.relay is not None
        samples = self._played + np.arange(_DEMO_PACKET)
        self._played = self._played + _DEMO_PACKET
        stamps = self._began + samples / _DEMO_RATE
        time.sleep(max(0.0, stamps[-1] - time.monotonic()))
        self.relay.take(self._signals.take(samples, axis=1, mode="wrap"), stamps)


@contextlib.contextmanager
def _stop_requests() -> Iterator[Callable[[], bool]]:
    """Yield what tells of Ctrl-C. An exception would stop a push halfway, and lose its samples."""
    asked = threading.Event()
    signals = (signal.SIGINT, signal.SIGTERM)
    usual = [signal.signal(number, lambda *_: asked.set()) for number in signals]
    try:
        yield asked.is_set
    finally:
        for number, handler in zip(signals, usual, strict=True):
            signal.signal(number, handler)


def _report(status: Status, told: set[str], quiet: bool) -> set[str]:
    """Print the status, and any finding that is new. Returns the codes that now hold."""
    if status.seconds and not quiet:
        console.say(
            f"{status.seconds:.0f} s cleaned, blinks and eye movements removed: {status.artifacts},"
            f" latency {1000 * status.latency:.0f} ms (worst {1000 * status.worst_latency:.0f})"
            + (f", {status.lost} samples lost" if status.lost else "")
        )
    elif status.lost and _LOSS not in told:
        console.say(f"The link is losing samples: {status.lost} so far.")
    for finding in (finding for finding in status.findings if finding.code not in told):
        console.say(f"    {finding}")
    return {finding.code for finding in status.findings} | ({_LOSS} if status.lost else set())


def _run(source: "_Headset | lsl.Bridge", seconds: float, quiet: bool) -> None:
    told = set[str]()
    end = time.monotonic() + seconds
    due = time.monotonic() + _REPORT_EVERY
    with _stop_requests() as asked_to_stop:
        while not asked_to_stop() and time.monotonic() < end:
            now = time.monotonic()
            source.step()
            if source.relay and now > due:
                told = _report(source.relay.status(), told, quiet)
                due = now + _REPORT_EVERY
        if source.relay:
            source.relay.flush()
            _report(source.relay.status(), told, quiet)
            time.sleep(_LAST_DELIVERY)


def _list_streams() -> None:
    found = lsl.streams()
    if not found:
        console.say("No stream answers. Start your device's LSL app, or try --demo.")
        return
    rows = (
        [name, kind, str(count), f"{rate:g}" if rate else "irregular"]
        for name, kind, count, rate in found
    )
    console.print_table(
        [
            ["Name", "Type", "Channels", "Rate"],
            *([ascii(r[0])[1:-1], ascii(r[1])[1:-1], *r[2:]] for r in rows),
        ]
    )


def _live_for(layout: lsl.Layout, names: list[str] | None, **settings: Any) -> Live:
    if names and len(names) != len(layout.labels):
        raise ValueError(
            f"--names has {len(names)} names, but the stream has {len(layout.labels)} channels"
        )
    return Live(layout.sfreq, ch_names=names or layout.labels, **settings)


def stream(
    name: Annotated[
        str | None, typer.Argument(help="A Lab Streaming Layer stream. With none, they are listed.")
    ] = None,
    delay: Annotated[float, typer.Option(metavar="S", help="From 0.05 to 1 s.")] = 0.1,
    mains: options.Mains = None,
    highpass: options.Highpass = None,
    reference: options.Reference = None,
    picks: options.Picks = None,
    names: options.Names = None,
    demo: Annotated[
        bool, typer.Option("--demo", help="Play a simulated headset, for 30 s.")
    ] = False,
    seconds: Annotated[float | None, typer.Option(metavar="S", help="Stop after so long.")] = None,
    quiet: options.Quiet = False,
) -> None:
    """Clean a live stream, and publish it as NAME-clean. Ctrl-C stops it."""
    with console.running(quiet):
        settings = {"delay": delay, "mains": options.parse_mains(mains), "highpass": highpass}
        settings["reference"] = options.parse_picks(reference)
        channels = options.channel_options(picks, None, names)
        if demo:
            live = Live(_DEMO_RATE, ch_names=_DEMO_NAMES, picks=channels["picks"], **settings)
            _run(_Headset(live), seconds or _DEMO_SECONDS, quiet)
        elif name is None:
            _list_streams()
        else:
            check_settings(**settings)
            make = functools.partial(
                _live_for, names=channels["names"], picks=channels["picks"], **settings
            )
            _run(lsl.Bridge(name, make), seconds or math.inf, quiet)
