"""GEE on Parquet files that are larger than the combined memory limit of Dask's workers."""

import logging
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
from distributed import Client, LocalCluster

from benchmarks.peers import COEF, KEYS, simulated
from benchmarks.tools import show, timed
from sklong import GEEClassifier

WORKERS, LIMIT = 2, 700e6
FILES, SUBJECTS = 100, 50_000


def beyond_memory():
    with tempfile.TemporaryDirectory() as folder:
        for number in range(FILES):
            X, y = simulated(SUBJECTS, random_state=number)
            X.assign(id=X["id"] + number * SUBJECTS, y=y).to_parquet(Path(folder, f"{number:03}.parquet"))
        size = sum(path.stat().st_size for path in Path(folder).iterdir())
        model = GEEClassifier(**KEYS, corr="exchangeable")
        one_file = timed(lambda: model.fit(X, y))[0]
        settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
        cluster = LocalCluster(n_workers=WORKERS, threads_per_worker=1, memory_limit=LIMIT, **settings)
        with cluster, Client(cluster):
            frame, began = dd.read_parquet(folder), time.perf_counter()
            model.fit(frame.drop(columns="y"), frame["y"])
            seconds = time.perf_counter() - began
    error = (np.abs(model.params_ - [0, *COEF]) / model.std_errors_).max()
    assert error < 4, error
    row = {
        "rows": f"{model.n_rows_:,}",
        "Parquet, GB": size / 1e9,
        "workers' limit, GB": WORKERS * LIMIT / 1e9,
        "seconds": seconds,
        "time per row / in memory": seconds / FILES / one_file,
        "largest error, SE": error,
    }
    show(f"Dask, {WORKERS} workers", [row])
