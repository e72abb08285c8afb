"""Checks and times gpuclean on a real GPU, from a clone. It needs no data and no network.

Each part runs in a process of its own, so one that fails, crashes or hangs stops no other. The
status is 0 only if a real GPU gave right results in every part.
"""

import argparse
import json
import subprocess
import sys
import threading
import time
from pathlib import Path

from benchmarks.gpu import parts
from benchmarks.gpu.parts import LIMITS, PREFIX
from benchmarks.markdown import table

ROOT = Path(__file__).parents[2]
SECONDS = 460.0  # For all the parts together.
_RESERVE = 12.0  # Seconds that are kept back for each later part.


def run_part(command, seconds, show):
    """Return a process's records, with a failure if it crashed or ran out of time."""
    records = []
    others = []
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "errors": "replace"}
    process = subprocess.Popen(command, cwd=ROOT, **options)

    def listen():
        for line in process.stdout:
            if line.startswith(PREFIX):
                records.append(json.loads(line.removeprefix(PREFIX)))
                show(records[-1])
            elif line.strip():
                others.append(line.strip())

    listener = threading.Thread(target=listen, daemon=True)
    listener.start()
    try:
        cause = process.wait(seconds) and f"it ended with status {process.returncode}"
    except subprocess.TimeoutExpired:
        process.kill()
        cause = f"it was stopped after {seconds:.0f} s"
    listener.join(2)  # A compiler's helper may outlive the process, and hold the pipe.
    if cause or not records:
        detail = " ".join([f"{cause or 'it reported nothing'}.", *others[-2:]])
        records.append({"name": command[-1], "passed": False, "detail": detail})
        show(records[-1])
    return list(records)


def show(record):
    state = "ok" if record["passed"] else "FAILED"
    times = "".join(f", {title} {value:.3g} ms" for title, value in record.get("ms", {}).items())
    print(f"{state:6} {record['name']}: {record['detail']}{times}", flush=True)


def tables(records):
    """Return the checks, and a table for each group of timings, as the manual has them."""
    checks = [each for each in records if "ms" not in each]
    rows = ([e["name"], "Passed" if e["passed"] else "**Failed**", e["detail"]] for e in checks)
    texts = [table(["Check", "Result", "Detail"], rows)]
    timed = [each for each in records if "ms" in each]
    for columns in dict.fromkeys(tuple(each["ms"]) for each in timed):
        own = (each for each in timed if tuple(each["ms"]) == columns)
        rows = ([each["name"], *(f"{time:.3g}" for time in each["ms"].values())] for each in own)
        texts.append(table(["Work", *(f"{column}, ms" for column in columns)], rows))
    return "\n".join(texts)


def verdict(records, is_mock):
    """Return why the run did not pass, or "" if it did."""
    if failed := [each for each in records if not each["passed"]]:
        first = failed[0]
        return f"{len(failed)} of {len(records)} failed. {first['name']}: {first['detail']}"
    return "Every check passed on the mock, but the mock is no GPU." if is_mock else ""


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--only", action="append", choices=LIMITS, help="run only these parts")
    parser.add_argument("-o", "--output", type=Path, default=Path("gpuclean-gpu.md"))
    parser.add_argument("--mock", action="store_true", help="rehearse on the tests' mock; it fails")
    options = parser.parse_args(arguments)
    command = [sys.executable, "-m", parts.__name__, *["--mock"] * options.mock]
    names = list(dict.fromkeys(["device", *(options.only or LIMITS)]))
    deadline = time.monotonic() + SECONDS
    records = []
    for place, name in enumerate(names):
        left = deadline - time.monotonic() - _RESERVE * (len(names) - place - 1)
        records += run_part([*command, name], max(1, min(LIMITS[name], left)), show)
        if name == "device" and not records[0]["passed"]:
            return verdict(records, options.mock)
        options.output.write_text(tables(records), encoding="utf-8")
    print(f"\n{tables(records)}\nThe tables are in {options.output}.", flush=True)
    return verdict(records, options.mock)


if __name__ == "__main__":
    sys.exit(main() or 0)
