"""This checkout beside the release c0a434d, which is taken from the git history: stepping, gradients and waiting.

Each version has a process of its own, and the two take turns.
"""

import io
import multiprocessing
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from timing import agree, seconds, start

ROOT, RELEASE = Path(__file__).parents[2], "c0a434d"
# preset: its cells, and the end of its run
EVERYDAY = {
    "look_ahead": (400, 2.0),
    "mean_velocity": (2000, 0.5),
    "traffic": (1000, 10.0),
    "local_limit": (1000, 0.5),
    "speed_limit": (400, 2.0),
    "sedimentation": (400, 2.0),
    "cars_and_trucks": (800, 3.0),
    "ramps": (500, 2.0),
}
SCHEMES = "Godunov", "Muscl", "Weno5"
_ready: dict[str, Callable[[], Any]] = {}  # in a worker


def _use(folder: str) -> None:
    sys.path.insert(0, folder)
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    jax.local_devices()  # starting the backend is JAX's time
    import nlcl_jax

    assert nlcl_jax.__file__.startswith(folder)


def _job(name: str, *details: str) -> Callable[[], Any]:
    import jax
    import jax.numpy as jnp

    import nlcl_jax as nl

    energy = lambda run: sum(jnp.mean(rho**2) for rho in jax.tree.leaves(run.rho))
    if name in EVERYDAY:
        (cells, end), problem, scheme = EVERYDAY[name], getattr(nl.presets, name)(), getattr(nl, details[0])()
        return lambda: energy(nl.solve(problem, scheme, [end], cells=cells))
    if name == "a million cells":
        problem = nl.presets.look_ahead(2e-5, "linear").replace(initial=nl.Steps((-0.5, 0.5, 0.8)))
        return lambda: energy(nl.solve(problem, nl.Godunov(), [3e-4], cells=10**6, dt=1e-6))
    if name == "a gradient in 24 weights":
        problem = lambda weights: nl.presets.look_ahead().replace(kernel=nl.Tabulated(weights, -0.12, 0.0))
        loss = lambda weights: energy(nl.solve(problem(weights), nl.Godunov(), [2.5], cells=400, dt=0.0025))
        slope = jax.jit(jax.grad(loss))
        return lambda: jnp.abs(slope(np.linspace(1, 2, 24))).sum()
    return lambda: nl.solve(nl.presets.corridor(), nl.Weno5(), [0.01], cells=(48, 24)).t[0]


def _timed(*job: str) -> tuple[float, float]:
    """The seconds of one call, which is the first if this process has not made it yet, and its result."""
    call, found = _ready.setdefault(str(job), _job(*job)), []
    return seconds(lambda: found.append(float(call()))), found[0]


def main() -> None:
    start()
    archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE, "nlcl_jax"], capture_output=True)
    if archive.returncode:
        print(f"skipped: needs a clone that has the commit {RELEASE}")
        return
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        pools = [ProcessPoolExecutor(1, spawn, _use, (str(tree),)) for tree in (folder, ROOT)]

        def compare(*job: str, rounds: int = 5) -> np.ndarray:
            """How many times as fast the first call is, and the best of the later ones."""
            found = np.array(
                [[pool.submit(_timed, *job).result() for pool in pools] for _ in range(1 + rounds)]
            )
            agree(RELEASE, abs(found[0, 1, 1] / found[0, 0, 1] - 1), 1e-2)
            first, best = found[0, :, 0], found[..., 0].min(axis=0)
            later = f"{best[0]:9.3f}{best[1]:9.3f}{best[0] / best[1]:7.2f}" if rounds else ""
            print(
                f"{' '.join(job):28}{first[0]:9.1f}{first[1]:7.1f}{first[0] / first[1]:7.2f}{later}",
                flush=True,
            )
            return np.array([first[0] / first[1], best[0] / best[1]])

        print(f"\n{'':28}{'the first call, s':>23}{'later calls, s':>25}")
        print(f"{'':28}{RELEASE:>9}{'now':>7}{'ratio':>7}{RELEASE:>9}{'now':>9}{'ratio':>7}")
        ratios = np.array([compare(name, scheme) for name in EVERYDAY for scheme in SCHEMES])
        first, later = np.exp(np.log(ratios).mean(axis=0))
        print(f"{'geometric mean':28}{first:23.2f}{later:25.2f}; the least is {ratios[:, 1].min():.2f}")
        compare("a million cells", rounds=2)
        compare("a gradient in 24 weights", rounds=10)
        compare("Weno5 in the plane", rounds=0)
        for pool in pools:
            pool.shutdown()


if __name__ == "__main__":
    main()
