"""A stored sweep on one-core Dask workers on this machine, one for each core, beside the same sweep in one process."""

import argparse
import os
import tempfile
import time

import numpy as np
from distributed import Client, LocalCluster
from sweep import LENGTHS, SWEEPS
from timing import agree, start

import nlcl_jax as nl
from nlcl_jax.host.machine import cores


def timed(lengths, **options):
    """The energies, and the seconds on the wall with tracing and compiling."""
    with tempfile.TemporaryDirectory() as store:
        began = time.perf_counter()
        result = nl.sweep(
            SWEEPS["nl.sweep"], points={"length": lengths}, store=store, progress=False, **options
        )
        return result["energy"].values, time.perf_counter() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("points", type=int, nargs="?", default=60_000, help="enough for about a minute")
    lengths = np.random.default_rng(0).uniform(LENGTHS.min(), LENGTHS.max(), parser.parse_args().points)
    start()
    expected, local = timed(lengths)
    private = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=cores(), threads_per_worker=1, **private) as cluster,
        Client(cluster) as client,
    ):
        if hasattr(os, "sched_setaffinity"):
            for worker, core in zip(client.nthreads(), sorted(os.sched_getaffinity(0)), strict=False):
                client.run(os.sched_setaffinity, 0, {core}, workers=[worker])
        found, remote = timed(lengths, executor=client)
    agree("the cluster", np.abs(found - expected).max(), 1e-12)
    print(f"{lengths.size} runs: {local:.1f} s in one process, {remote:.1f} s on {cores()} workers")
    print(f"workers over local: {remote / local:.2f}")


if __name__ == "__main__":
    main()
