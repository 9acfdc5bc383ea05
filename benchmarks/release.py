"""Results, time and memory beside an earlier commit's, in one run.

python -m benchmarks.release [commit [subjects]]
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.tools import show

ROOT = Path(__file__).parent.parent
# Runs beside either version of the package, on the earlier version's own test cases.
WORKER = """
import json, sys, time, tracemalloc, warnings
import numpy as np
import sklong
sys.path.insert(0, sys.argv[1])
from tests.cases import CASES, panel, predictions
warnings.simplefilter("ignore")
large = panel(int(sys.argv[2]), 5)
print(json.dumps([case.name for case in CASES]), flush=True)
for line in sys.stdin:
    case = CASES[int(line)]
    X, y = case.data()
    model = case.new().fit(X, y)
    values = [model.summary().table.iloc[:, :2], predictions(model, X)]
    values += [predictions(model, X, observed=y)] if case.conditional else []
    X, y = case.data(large)
    times = []
    while len(times) < 2 or sum(times) < 0.5:
        began = time.process_time()
        case.new().fit(X, y)
        times.append(time.process_time() - began)
    tracemalloc.start()
    case.new().fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(json.dumps([np.concatenate([np.ravel(v) for v in values]).tolist(), min(times), peak]), flush=True)
"""


def main(commit="41c6054", n_subjects="20000"):
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(old)
        environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": ""}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "env": environment}
        command = [sys.executable, "-c", WORKER, old, n_subjects]
        workers = [subprocess.Popen(command, cwd=folder, **pipes) for folder in (old, ROOT)]
        names, _ = (json.loads(worker.stdout.readline()) for worker in workers)
        rows = []
        for number, name in enumerate(names):
            found = []
            for worker in workers:
                print(number, file=worker.stdin, flush=True)
                found.append(json.loads(worker.stdout.readline()))
            (before, time, peak), (now, new_time, new_peak) = found
            assert (np.isnan(before) == np.isnan(now)).all(), name
            gap = np.nanmax(np.abs(np.subtract(before, now)))
            rows.append(
                {"case": name, "largest difference": f"{gap:.0e}", "time": new_time / time, "memory": new_peak / peak}
            )
        for worker in workers:
            worker.communicate()
    show(f"Beside {commit}: results on the test cases, and ratios for {n_subjects} subjects", rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
