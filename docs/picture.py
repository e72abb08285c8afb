"""Draws the README's picture from simulated data."""

from pathlib import Path

import gpuclean

made = gpuclean.simulate.recording(60.0, 256.0, blinks_per_minute=20, saccades_per_minute=6)
parts = gpuclean.separate(made.data, made.sfreq, ch_names=made.ch_names)
figure = gpuclean.plot.traces(
    made.data,
    parts.cleaned,
    made.sfreq,
    ch_names=made.ch_names,
    picks=["Fp1", "F7", "F8", "Cz", "O1"],
    events=parts.events,
)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
