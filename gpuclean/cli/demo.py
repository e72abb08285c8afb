"""``gpuclean demo``: a simulated recording on disk, and how well it was cleaned."""

import io
from pathlib import Path

import numpy as np
import typer

import gpuclean.batch as batch
import gpuclean.metrics as metrics
import gpuclean.simulate as simulate
from gpuclean.batch.layout import REPORT
from gpuclean.cli import console, options
from gpuclean.support.atomic import write_atomically

_RANGE = (-800.0, 800.0)  # Microvolts.


def write_simulation(folder: Path) -> tuple[Path, Path]:
    """Write a recording and its true clean signal as EDF, and return their paths."""
    import edfio  # Every command loads this module, and only this one needs edfio.

    made = simulate.recording(120.0)
    paths = folder / "simulated.edf", folder / "simulated-truth.edf"
    patient = edfio.Patient(code="gpuclean-demo")
    for path, values in zip(paths, (made.data, made.clean), strict=True):
        if path.exists() and patient.code.encode() not in path.read_bytes()[:88]:
            raise ValueError(f"{path} was not written by the demo; choose another folder with -o")
        signals = [
            edfio.EdfSignal(
                row.clip(*_RANGE),
                made.sfreq,
                label=name,
                physical_dimension="uV",
                physical_range=_RANGE,
            )
            for row, name in zip(values, made.ch_names, strict=True)
        ]
        content = io.BytesIO()
        edfio.Edf(signals, patient=patient).write(content)
        write_atomically(path, content.getvalue())
    return paths


def score(given: Path, truth: Path, cleaned: Path) -> dict[str, str]:
    """Return a few figures, as text, from the three files."""
    import edfio

    files = [edfio.read_edf(path).signals for path in (given, truth, cleaned)]
    before, clean, after = (np.array([signal.data for signal in signals]) for signals in files)
    rate = files[0][0].sampling_frequency
    alike = (metrics.correlation(clean[0], values[0]) for values in (before, after))
    fall = metrics.snr_improvement(clean.ravel(), after.ravel(), before.ravel())
    alpha = metrics.band_power_kept(clean[-1], after[-1], rate, "alpha")
    return {
        "Error fell by": f"{fall:.1f} dB",
        "Correlation with the truth at Fp1": "{:.2f} before, {:.2f} after".format(*alike),
        "Alpha power kept at O2": f"{alpha:.1%}",
    }


def demo(output: options.Output = Path("gpuclean-demo")) -> None:
    """Simulate a recording, clean it, print how well, and write a report."""
    with console.running():
        given, truth = write_simulation(output)
        (result,) = batch.clean_files(given, output / "cleaned", report=True)
        if not result.ok:
            console.say(f"error: {result.message}")
            raise typer.Exit(1)
        print(
            f"Cleaned {result.duration:.0f} s of {result.channels_cleaned} simulated channels, "
            f"with {result.artifacts} artifacts."
        )
        page = output / "cleaned" / REPORT / f"{given.name}.html"
        console.print_table([*score(given, truth, result.output).items(), ("Report", str(page))])
