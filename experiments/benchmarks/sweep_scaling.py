"""Time and peak memory of a stored sweep against its number of points, each size in a fresh process."""

import argparse
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
from timing import peak_megabytes, timed_sweep

import nlcl_jax as nl

CELLS, STEPS = 400, 200


def variation(width, offset):
    problem = nl.presets.total_variation(a=offset - width / 2, b=offset + width / 2)
    lo, hi = problem.domain
    dt = (hi - lo) / CELLS / 18
    solution = nl.solve(problem, nl.LaxFriedrichs(), [STEPS * dt], cells=CELLS, dt=dt, reach=0.3)
    return {"total_variation": solution.total_variation[-1]}


def measure(points):
    jax.config.update("jax_enable_x64", True)
    listed = {"width": np.random.default_rng(0).uniform(0.1, 0.3, points // 10)}
    axes = {"offset": np.linspace(-0.1, 0.1, 10)}
    with tempfile.TemporaryDirectory() as store:
        result, setup, stepping = timed_sweep(variation, axes, points=listed, store=store)
    device = jax.local_devices()[0]
    return {
        "device": f"{jax.local_device_count()} × {device.device_kind}",
        "points": result["total_variation"].size,
        "setup": setup,
        "stepping": stepping,
        "peak": (device.memory_stats() or {}).get("peak_bytes_in_use", 1e6 * peak_megabytes()),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("points", type=int, nargs="*", default=[1000, 3000, 10_000], help="multiples of 10")
    sizes = parser.parse_args().points
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = list(pool.map(measure, sizes))
    print(f"Sweep of runs with {CELLS} cells and {STEPS} steps, float64, JAX {jax.__version__}")
    print(f"device: {rows[0]['device']}")
    print("  points  set-up s  stepping s  ms a point  peak MB")
    for row in rows:
        print(
            f"{row['points']:8d}{row['setup']:10.2f}{row['stepping']:12.2f}"
            f"{1e3 * row['stepping'] / row['points']:12.3f}{row['peak'] / 1e6:9.0f}"
        )
    points, stepping, peak = (rows[-1][key] / rows[0][key] for key in ("points", "stepping", "peak"))
    print(
        f"{points:.3g} times the points take {stepping:.3g} times the time and {peak:.3g} times the memory."
    )


if __name__ == "__main__":
    main()
