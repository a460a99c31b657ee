"""read_visits beside pandas.read_csv on simulated files: time and peak memory, each in its own process."""

import argparse
import gzip
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import show

STAMP = "%m/%d/%Y %I:%M:%S %p"
CHILD = """
import json, sys, time
import pandas as pd
reader, path, options = sys.argv[1], sys.argv[2], json.loads(sys.argv[3])
if reader == "pyldfr":
    import pyldfr
start, used = time.perf_counter(), time.process_time()
if reader == "pyldfr":
    frame = pyldfr.read_visits(path)
else:
    stamp = options.pop("stamp", None)
    frame = pd.read_csv(path, **options)
    if stamp:
        frame["at"] = pd.to_datetime(frame["at"], format=stamp)
seconds, used = time.perf_counter() - start, time.process_time() - used
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(seconds, int(peak.split()[1]) / 1000, used)
"""


def curves(n_rows, digits=5, gaps=0.0, counts=False, **options):
    """The text of a table with 1,440 points a row. 250 rows are repeated, as pandas writes slowly."""
    rng = np.random.default_rng(0)
    values = rng.poisson(30, (250, 1440)) if counts else rng.normal(size=(250, 1440)).round(digits)
    frame = pd.DataFrame(values).add_prefix("w_").mask(rng.random(values.shape) < gaps)
    frame.insert(0, "id", [f"s{row}" for row in range(250)])
    header, rows = frame.to_csv(index=False, na_rep="NA", **options).encode().split(b"\n", 1)
    return header + b"\n" + rows * (n_rows // 250)


def logger(n_rows=1_300_000):
    seconds = pd.date_range("2024-01-01", periods=86_400, freq="s").strftime(STAMP[8:]).to_numpy(object)
    days = pd.date_range("2024-01-01", periods=1000).strftime(STAMP[:8]).to_numpy(object)
    day, second = np.divmod(np.arange(n_rows) * 61, 86_400)
    frame = pd.DataFrame({"id": day // 30, "at": days[day] + seconds[second], "steps": second % 97})
    return frame.to_csv(index=False).encode()


FILES = {
    "5,000 x 1,440 floats": (lambda: curves(5000), {}),
    "with 17 digits": (lambda: curves(5000, digits=17), {}),
    "semicolons, decimal commas": (lambda: curves(5000, sep=";", decimal=","), {"sep": ";", "decimal": ","}),
    "5% NA, quoted ids": (lambda: re.sub(rb"\n(s\d+)", rb'\n"\1"', curves(5000, gaps=0.05)), {}),
    "counts": (lambda: curves(5000, counts=True), {}),
    "gzip": (lambda: gzip.compress(curves(5000), 1), {"compression": "gzip"}),
    "1.3 million AM/PM stamps": (logger, {"stamp": STAMP}),
    "50,000 x 1,440 floats": (lambda: curves(50_000), {}),
}


def measure(reader, path, options):
    command = [sys.executable, "-c", CHILD, reader, path, json.dumps(options)]
    return list(map(float, subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.split()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--files", type=int, default=len(FILES), help="only the first so many")
    arguments = parser.parse_args()
    table = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        for name, (make, options) in list(FILES.items())[: arguments.files]:
            path.write_bytes(make())
            runs = [
                [measure(r, path, options) for r in ("pandas", "pyldfr")] for _ in range(arguments.repeats)
            ]
            theirs, ours = np.min(runs, axis=0)
            table[name] = {
                "file, MB": round(path.stat().st_size / 1e6),
                "pandas, s": theirs[0],
                "pyldfr, s": ours[0],
                "time ratio": ours[0] / theirs[0],
                "processor ratio": ours[2] / theirs[2],
                "pandas, MB": round(theirs[1]),
                "pyldfr, MB": round(ours[1]),
                "memory ratio": ours[1] / theirs[1],
            }
    show("Reading", table, digits=2)
