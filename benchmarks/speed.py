"""Runs the speed suite, and prints a table. Other arguments go to pytest, such as -k adaptive."""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.markdown import print_table


def print_run(path):
    run = json.loads(path.read_text())
    rows = []
    for case in run["benchmarks"]:
        seconds = case["stats"]["median"]
        extra = case["extra_info"]
        throughput = f"{extra['samples'] / seconds / 1e6:.3g}" if extra.get("samples") else ""
        ratios = [f"{ratio:.3g}x {peer}" for peer, ratio in extra.get("ratios", {}).items()]
        name = case["name"].removeprefix("test_").replace("_", " ").replace("[", ": ").rstrip("]")
        rows.append(
            [
                name,
                f"{seconds:.3g}",
                throughput,
                "; ".join(filter(None, [*ratios, extra.get("note")])),
            ]
        )
    cpu = run["machine_info"]["cpu"]
    print(f"{cpu.get('brand_raw')}, {cpu.get('count')} cores\n")
    print_table(["Case", "Seconds", "Million samples/s", "Speed against peers"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--saved", type=Path, help="only print this --benchmark-json file")
    options, for_pytest = parser.parse_known_args()
    if options.saved:
        return print_run(options.saved)
    with tempfile.TemporaryDirectory() as folder:
        saved = Path(folder) / "run.json"
        suite = [
            Path(__file__).parent,
            "-q",
            "-rfE",
            "--benchmark-quiet",
            f"--benchmark-json={saved}",
        ]
        done = subprocess.run(
            [sys.executable, "-m", "pytest", *suite, *for_pytest], stdout=sys.stderr, check=False
        )
        if saved.exists() and saved.stat().st_size:
            print_run(saved)
    return done.returncode


if __name__ == "__main__":
    sys.exit(main())
