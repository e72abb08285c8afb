"""A real outlet and inlet around the command. It runs only where loopback is the only interface."""

import json
import signal
import socket
import subprocess
import sys
import time

import numpy as np

assert [name for _, name in socket.if_nameindex()] == ["lo"]

import pylsl  # noqa: E402

from gpuclean import simulate  # noqa: E402

COMMAND = [sys.executable, "-m", "gpuclean", "stream"]
LABELS, RATE = ["Fp1", "Fp2", "F7", "Cz", "O1", "counter"], 128


def headset(identity="cap-1"):
    info = pylsl.StreamInfo("Cap", "EEG", len(LABELS), RATE, "float32", identity)
    info.set_channel_labels(LABELS)
    info.set_channel_types(["EEG"] * 5 + ["Misc"])
    info.desc().append_child_value("maker", "nobody")
    return pylsl.StreamOutlet(info)


def play(outlet, inlet, x, wanted, stop=lambda: None):
    """Send samples faster than real time, stamped as if they had just been recorded."""
    assert outlet.wait_for_consumers(60)
    stamps = pylsl.local_clock() + (np.arange(x.shape[1]) - x.shape[1]) / RATE
    values, received, deadline = [], [], time.monotonic() + 60
    outlet.push_chunk(x[:, :1].T.tolist(), stamps[:1].tolist())
    time.sleep(2)  # The first sample waits for the clocks to be compared.
    for at in range(1, x.shape[1], 64):
        outlet.push_chunk(x[:, at : at + 64].T.tolist(), stamps[at : at + 64].tolist())
        time.sleep(0.02)
    while len(values) < wanted and time.monotonic() < deadline:
        more, times = inlet.pull_chunk(0.05)
        values, received = values + more, received + times
        if len(values) == x.shape[1] - 12:
            stop()
    return np.array(values).T, np.array(received) - stamps[: len(received)]


def main():
    made = simulate.recording(40, RATE, ch_names=LABELS[:5], blinks_per_minute=20)
    x, told = np.vstack([made.data, np.arange(40 * RATE)]).astype(np.float32), {}
    # As with muse-lsl, the device's other sensors share the name of its EEG.
    sensors = [
        pylsl.StreamOutlet(pylsl.StreamInfo("Cap", kind, 3, 500, "float32", "cap-1"))
        for kind in ("ACC", "PPG")
    ]
    outlets = [headset()]
    with subprocess.Popen([*COMMAND, "Cap"], stderr=subprocess.PIPE, text=True) as command:
        try:
            (found,) = pylsl.resolve_byprop("name", "Cap-clean", timeout=60)
            inlet = pylsl.StreamInlet(found)
            info = inlet.info(10)
            inlet.open_stream(10)
            told["described"] = [
                info.get_channel_labels(),
                info.desc().child_value("maker"),
                info.source_id(),
            ]
            cleaned, shifts = play(outlets[0], inlet, x, x.shape[1] - 12)
            late = np.s_[:5, 20 * RATE : cleaned.shape[1]]
            told["left"] = float(
                np.std(cleaned[late] - made.clean[late]) / np.std(made.artifact[late])
            )
            told["shift"] = float(abs(shifts).max())
            outlets.clear()
            rest = np.array(inlet.pull_chunk(20, 12)[0]).T
            told["counted"] = np.hstack([cleaned[5], rest[5]]).tolist() == x[5].tolist()
            restarted = headset()
            again = play(restarted, inlet, x[:, :300], 300)
            told["after restart"] = again[0][5].tolist() == list(range(300))
            # The restarted source stays open, but sends no more.
            again = play(
                headset("cap-2"), inlet, x[:, :300], 300, lambda: command.send_signal(signal.SIGINT)
            )
            told["after silence"] = again[0][5].tolist() == list(range(300))
            told["sensors read"] = any(sensor.have_consumers() for sensor in sensors)
            told["status"], told["said"] = command.wait(30), command.stderr.read()
        finally:
            command.kill()
    others = [
        pylsl.StreamOutlet(pylsl.StreamInfo(name, "Markers", 1, 0, kind, name))
        for name, kind in (("Words", "string"), ("Taps", "int32"))
    ]
    for words in ([], ["Words"], ["Taps"])[: 1 + len(others)]:
        done = subprocess.run(
            [*COMMAND, *words], capture_output=True, text=True, timeout=60, check=False
        )
        told["".join(words) or "listed"] = [done.returncode, done.stdout + done.stderr]
    print(json.dumps(told))


main()
