"""Fits on a local Dask cluster: with data that its workers can hold, and with more than their memory."""

import logging
import tempfile
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

from benchmarks.peers import KEYS, simulated
from benchmarks.tools import show
from sklong import GEEClassifier, OrdinalGEEClassifier
from sklong.datasets import make_transition_panel

WORKERS, ROUNDS = 2, 7
LIMIT, FILES, SUBJECTS, NOISE = 600e6, 50, 10_000, 26  # for one worker, beyond its memory
# Dask's self-monitoring takes CPU time by the second and not by the row, and so would measure how busy the machine is.
QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.monitor-interval": "5s",
    "distributed.admin.tick.interval": "2s",
    "distributed.admin.system-monitor.interval": "5s",
}
# The libraries take over half of so small a limit, so the worker is told to spill early.
SPILL_EARLY = {"distributed.worker.memory.target": 0.1}


@contextmanager
def local_cluster(n_workers, **limits):
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    with (
        LocalCluster(n_workers=n_workers, threads_per_worker=1, **settings, **limits) as cluster,
        Client(cluster) as client,
    ):
        yield client


def seconds(function, client=None, repeats=1):
    """The least wall time of a call, and the least CPU time: that of the client, the scheduler and all workers."""

    def clocks():
        workers = 0 if client is None else sum(client.run(time.process_time).values())
        return np.array([time.perf_counter(), time.process_time() + workers])

    spent = []
    for _ in range(repeats):
        began = clocks()
        function()
        spent.append(clocks() - began)
    return np.min(spent, axis=0)


def within_memory():
    model, rows = GEEClassifier(**KEYS, corr="exchangeable", keep_history=False), []
    for n_subjects in (200_000, 1_000_000):
        X, y = simulated(n_subjects)
        expected = model.fit(X, y).params_
        with dask.config.set(QUIET), local_cluster(WORKERS) as client:
            frame = dd.from_pandas(X.assign(y=y), npartitions=2 * WORKERS).persist()
            here, there = partial(model.fit, X, y), partial(model.fit, frame.drop(columns="y"), frame["y"])
            there()  # the workers import the package
            local, remote = np.stack([(seconds(here), seconds(there, client)) for _ in range(ROUNDS)], axis=1)
        assert np.abs(model.params_ - expected).max() < 1e-8
        row, ratios = {"rows": f"{len(X):,}", "seconds": np.median(remote[:, 0])}, np.median(remote / local, axis=0)
        rows.append(row | dict(zip(("time / in memory", "CPU time / in memory"), ratios, strict=True)))
    show(f"GEE on Dask, {WORKERS} workers", rows)


def beyond_memory():
    """Every file has the same rows under other ids, so the fit must equal that of one file in memory."""
    df = make_transition_panel(SUBJECTS, 5, random_state=0)
    noise = np.random.default_rng(0).normal(size=(len(df), NOISE))
    df = df.join(pd.DataFrame(noise).add_prefix("z"))
    model, responses = OrdinalGEEClassifier(**KEYS, df_correction=False), ["y1", "y2"]
    local = seconds(lambda: model.fit(df.drop(columns=responses), df[responses]), repeats=2)
    params, errors = model.params_, model.std_errors_
    with tempfile.TemporaryDirectory() as folder:
        for number in range(FILES):
            df.assign(id=df["id"] + number * SUBJECTS).to_parquet(Path(folder, f"{number:03}.parquet"))
        size = sum(path.stat().st_size for path in Path(folder).iterdir())
        assert min(size, FILES * df.memory_usage().sum()) > LIMIT
        with dask.config.set(SPILL_EARLY), local_cluster(1, memory_limit=LIMIT) as client:
            frame = dd.read_parquet(folder)
            remote = seconds(lambda: model.fit(frame.drop(columns=responses), frame[responses]), client)
    difference = max(np.abs(model.params_ - params).max(), np.abs(model.std_errors_ * FILES**0.5 - errors).max())
    assert difference < 1e-6, difference
    row = {
        "rows": f"{model.n_rows_:,}",
        "Parquet, MB": size / 1e6,
        "worker's limit, MB": LIMIT / 1e6,
        "seconds": remote[0],
    }
    row |= dict(zip(("time per row / in memory", "CPU time per row / in memory"), remote / local / FILES, strict=True))
    show("The ordinal model of two responses on Dask, 1 worker", [row | {"largest difference": difference}])
