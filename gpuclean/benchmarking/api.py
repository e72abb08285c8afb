"""`benchmark`: runs each method on each case of a protocol."""

import importlib.metadata
import math
import os
import platform
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from gpuclean.backends.selection import Resources
from gpuclean.benchmarking import mixtures
from gpuclean.benchmarking.denoisers import Denoiser, DenoiserError
from gpuclean.benchmarking.peers import UnsuitableError
from gpuclean.benchmarking.protocol import Case, Options, Row
from gpuclean.benchmarking.recordings import recordings
from gpuclean.benchmarking.result import Benchmark
from gpuclean.methods import Method
from gpuclean.support import validate
from gpuclean.support.version import __version__

PROTOCOLS = {
    "simulated": mixtures.simulated,
    "eegdenoisenet": mixtures.eegdenoisenet,
    "klados": mixtures.klados,
    "recordings": recordings,
}
_LIBRARIES = ("numpy", "scipy", "numba", "mne", "torch")
_PROGRESS_SECONDS = 5.0
PathLike = str | os.PathLike[str]


def _by_name(methods: Any) -> dict[str, Any]:
    if isinstance(methods, Mapping):
        return {str(name): method for name, method in methods.items()}
    named = {}
    for method in methods if isinstance(methods, list | tuple) else [methods]:
        name = method.name if isinstance(method, Method) else method
        name = name if isinstance(name, str) else getattr(name, "__name__", type(name).__name__)
        if name in named:
            raise ValueError(f"two methods are called {name!r}; give a dict that names each")
        named[name] = method
    return named


def _rows(name: str, denoiser: Denoiser, case: Case, is_first: bool) -> list[Row]:
    denoiser = denoiser.on(case.channels)
    labels = [{"method": name} | label for label in case.labels()]
    if is_first:
        denoiser.warm_up(case.given, case.sfreq, case.names)
    try:
        scores = case.score(denoiser)
    except (UnsuitableError, DenoiserError) as error:
        status = "failed" if isinstance(error, DenoiserError) else "cannot run"
        return [label | {"status": status, "error": str(error)} for label in labels]
    signal_seconds = case.given.size / case.given.shape[-2] / case.sfreq
    timing = {"milliseconds": 1000 * denoiser.seconds[0] / signal_seconds}
    return [
        label | {"status": "ok"} | {k: v for k, v in figures.items() if math.isfinite(v)} | timing
        for label, figures in zip(labels, scores, strict=True)
    ]


class _Progress:
    """Says how far a run has come, once it has taken a while."""

    def __init__(self, total: int) -> None:
        self._total = total
        self._began = self._said = time.monotonic()

    def reach(self, done: int, name: str) -> None:
        now = time.monotonic()
        if now - self._said > _PROGRESS_SECONDS and done:
            self._said = now
            left = (now - self._began) * (self._total - done) / done
            line = f"[{done}/{self._total}] Scoring {name}, with about {left:.0f} s to go."
            print(line, file=sys.stderr, flush=True)


def _versions() -> dict[str, str]:
    loaded = [name for name in _LIBRARIES if sys.modules.get(name)]
    own = {"gpuclean": __version__, "python": platform.python_version()}
    return own | {name: importlib.metadata.version(name) for name in loaded}


def benchmark(
    methods: Mapping[str, Any] | Sequence[Any],
    protocol: str = "simulated",
    *,
    data: PathLike | Iterable[PathLike] | None = None,
    seed: int = 0,
    baseline: str | None = None,
    cases: Iterable[int] | None = None,
    seconds: float | None = None,
    sfreq: float | None = None,
    backend: str = "auto",
    workers: int | None = None,
    progress: bool = True,
) -> Benchmark:
    """Score denoisers on the same cases: what each removes, what it harms, and its time.

    A denoiser that raises, returns NaN or another shape, or writes to its input loses only those
    rows, and the tables name it with the cause.

    Parameters
    ----------
    methods : dict or list
        Each is a method's name, ``"none"``, ``"asr"``, ``"ica-iclabel"``, a `methods.Method`, a
        function ``f(x, sfreq, ch_names)`` of ``(channels, samples)``, or a ``torch.nn.Module`` of
        ``(batch, channels, samples)``. Both must return the shape that they were given.
    protocol : {"simulated", "eegdenoisenet", "klados", "recordings"}
    data : path, or several
        The folder of a published set, or for ``"recordings"`` any files and folders.
    seed : int
        It decides the simulation, the mixing, the planted waves and the bootstrap.
    baseline : str, optional
        The method with which the others are paired. By default it is the first.
    cases : iterable of int, optional
        Only these people, epochs, records or files, counted from 1.
    seconds : float, optional
        The length of each simulation, which is 40, or the most of each recording, which is 180.
    sfreq : float, optional
        In hertz: of the simulation, or of files that state no rate.
    backend, workers
        As for `clean`. They apply to gpuclean's own methods.
    progress : bool
        Print a line to standard error every few seconds.

    Returns
    -------
    Benchmark
        With ``rows``, ``table``, ``summary``, ``plot`` and ``save``.
    """
    resources = Resources.checked(backend, workers, None)
    denoisers = {name: Denoiser.of(each, resources) for name, each in _by_name(methods).items()}
    if not denoisers:
        raise ValueError("methods is empty; give at least one, as in {'default': 'adaptive'}")
    baseline = validate.choice("baseline", baseline or next(iter(denoisers)), denoisers)
    paths = [data] if isinstance(data, str | os.PathLike) else list(data or ())
    options = Options(
        [Path(path) for path in paths],
        validate.whole("seed", seed, 0),
        None if cases is None else sorted({validate.whole("cases", number) for number in cases}),
        None if seconds is None else validate.number("seconds", seconds, 2),
        None if sfreq is None else validate.positive("sfreq", sfreq),
    )
    if options.cases == []:
        raise ValueError("cases is empty; leave it out to score every case")
    if protocol in ("eegdenoisenet", "klados") and (seconds or sfreq):
        raise ValueError(f"the protocol {protocol!r} fixes the length and the rate")
    chosen = PROTOCOLS[validate.choice("protocol", protocol, PROTOCOLS)](options)

    rows: list[Row] = []
    meter = _Progress(chosen.count * len(denoisers))
    for number, case in enumerate(chosen.cases):
        for place, (name, denoiser) in enumerate(denoisers.items()):
            if progress:
                meter.reach(number * len(denoisers) + place, name)
            rows += _rows(name, denoiser, case, is_first=number == 0)
    if not rows:
        raise ValueError(" ".join(["no recording could be scored.", *chosen.notes[:3]]))

    trained = [name for name, denoiser in denoisers.items() if denoiser.is_default]
    advantages = [f"gpuclean's default method ({name}) {chosen.advantage}." for name in trained[:1]]
    stored = options._asdict() | {"data": list(map(str, paths))}
    return Benchmark(
        rows,
        protocol,
        baseline,
        {name: denoiser.description for name, denoiser in denoisers.items()},
        stored | {"backend": backend, "workers": workers},
        _versions(),
        chosen.digests,
        advantages + chosen.notes,
    )
