import importlib.util
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

from gpuclean import Live, simulate
from gpuclean.live.relay import Relay
from tests.helpers import need, run

# liblsl multicasts, so it runs only in a network namespace that has just loopback.
ISOLATED = ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "-"]
CONFIGURATION = """\
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
MachineAddresses = {127.0.0.1}
ListenAddress = 127.0.0.1
[lab]
KnownPeers = {127.0.0.1}
"""


def test_between_a_real_outlet_and_inlet(tmp_path):
    need(importlib.util.find_spec("pylsl"), "pylsl: pip install '.[live]'")
    works = (
        shutil.which("unshare") and not subprocess.run([*ISOLATED, "true"], check=False).returncode
    )
    need(works, "a network namespace, by unshare -rn and ip")
    (tmp_path / "lsl.cfg").write_text(CONFIGURATION)
    done = subprocess.run(
        [*ISOLATED, sys.executable, Path(__file__).with_name("lsl_peer.py")],
        env=os.environ | {"LSLAPICFG": str(tmp_path / "lsl.cfg")},
        capture_output=True,
        text=True,
        timeout=300,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    told = json.loads(done.stdout)
    assert told["described"] == [
        ["Fp1", "Fp2", "F7", "Cz", "O1", "counter"],
        "nobody",
        "gpuclean-Cap-cap-1",
    ]
    assert (told["left"] < 0.25, told["shift"] < 0.003) == (True, True), told
    assert (told["counted"], told["after restart"], told["status"]) == (True, True, 0)
    assert (told["after silence"], told["sensors read"]) == (True, False)
    assert "is silent" in told["said"]
    assert re.search(
        r"was lost.*blinks and eye movements removed: \d\d, latency", told["said"], re.S
    )
    assert re.search(r"Words +Markers +1 +irregular", told["listed"][1])
    assert (told["Words"][0], "text" in told["Words"][1]) == (2, True)
    assert (told["Taps"][0], "irregular" in told["Taps"][1]) == (2, True)


def test_the_demo_opens_no_socket_and_measures_its_latency():
    done = run("stream", "--demo", "--seconds", "2", "--delay", "0.2")
    assert done.returncode == 0
    assert int(re.search(r"latency (\d+) ms", done.stderr)[1]) >= 200
    assert "delay" in run("stream", "--demo", "--delay", "5").stderr


def test_stamps_stay_with_their_samples_across_a_gap():
    made, sent = (
        simulate.recording(200, 64.0, ch_names=["Fp1", "Fp2", "Cz"], saccades_per_minute=0),
        [],
    )
    stamps = np.arange(200 * 64) / 64 + 500 * (np.arange(200 * 64) > 6000)
    x = np.vstack([made.data, stamps])
    relay = Relay(
        Live(64, ch_names=[*made.ch_names, "time"]), lambda *part: sent.append(part), lambda: 0
    )
    for at in range(0, len(stamps), 300):
        relay.take(x[:, at : at + 300], stamps[at : at + 300])
        relay.status()
    relay.flush()
    samples, times = (np.hstack(each) for each in zip(*sent, strict=True))
    np.testing.assert_array_equal([samples[3], times], [stamps, stamps])
    assert 0.8 < relay.status().artifacts / len(made.blinks) < 1.1
