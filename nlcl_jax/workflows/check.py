"""Five computations with known answers, to tell whether an installation and its device can be trusted.

All but the first follow a small wave on a ring road, ρ₀ = m + ε sin(k·x), with the flux ρ and the speed 1 − c.
To first order in ε it is multiplied by exp(−ikt(1 − m − m η̂)), where η̂ is what the kernel makes of e^(ikx).
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike

from nlcl_jax.model.boundaries import Periodic
from nlcl_jax.model.checks import Scalar
from nlcl_jax.model.initial import Steps
from nlcl_jax.model.kernels import Dirac, LookAhead
from nlcl_jax.model.plane_kernels import Product
from nlcl_jax.model.problem import Problem
from nlcl_jax.numerics.schemes.godunov import Godunov
from nlcl_jax.numerics.schemes.muscl import Muscl
from nlcl_jax.numerics.solve import solve
from nlcl_jax.studies.sweeps.sweep import sweep

MEAN, RIPPLE, K = 0.4, 0.005, 2 * np.pi  # m, ε and k
END = 0.25
CELLS = 1024
# How far a result may be from that of the CPU in float64. The wave magnifies rounding by 1/ε.
AGREEMENT = {"float64": 1e-9, "float32": 1e-3}

Answer = Float[np.ndarray, "..."]


class Case(NamedTuple):
    name: str
    compute: Callable[[], ArrayLike]
    exact: Answer
    allowed: float  # the scheme's own error on this grid, with some room, as `distance` measures it
    updates: int  # cells times steps


def distance(values: Answer, reference: Answer) -> float:
    """The relative L1 distance. It is NaN if a value is."""
    return float(np.abs(values - reference).sum() / np.abs(reference).sum())


def _centres(cells: int) -> Answer:
    return (np.arange(cells) + 0.5) / cells


def _steps(cells: int) -> int:
    """The steps to `END` at a CFL number under a half."""
    return round(2 * END * cells)


def _ring(**parts: Any) -> Problem:
    usual: dict[str, Any] = {"speed": lambda c: 1 - c, "domain": (0.0, 1.0)}
    return Problem(flux=lambda t, x, rho: rho, boundary=Periodic(), **usual | parts)


def _final(problem: Problem, scheme: Godunov | Muscl, cells: Any, **options: Any) -> jax.Array:
    return solve(problem, scheme, [END], cells=cells, dt=END / _steps(np.sum(cells)), **options).rho[0]


def _wave(length: Scalar, scheme: Godunov | Muscl, convolution: str = "auto") -> jax.Array:
    """The wave at `END`, in units of ε, for drivers who look this far ahead."""
    problem = _ring(kernel=LookAhead(length), initial=lambda x: MEAN + RIPPLE * jnp.sin(K * x))
    return (_final(problem, scheme, CELLS, reach=(-0.2, 0.0), convolution=convolution) - MEAN) / RIPPLE


def _symbol(length: ArrayLike) -> Complex[np.ndarray, "..."]:
    """η̂ of the mean over `length` ahead."""
    phase = 1j * K * np.asarray(length)
    return np.expm1(phase) / phase


def _exact_wave(length: ArrayLike) -> Answer:
    growth = np.exp(-1j * K * END * (1 - MEAN - MEAN * _symbol(length)))
    return np.multiply.outer(growth, np.exp(1j * K * _centres(CELLS))).imag


def _one_run() -> Case:
    """A block of dense traffic under the local law: a shock that stands at its back, and a fan at its front."""
    cells, x = 4 * CELLS, _centres(4 * CELLS)
    problem = _ring(kernel=Dirac(), initial=Steps((0.0, 1.0, 0.2), (0.25, 0.5, 0.6)))
    exact = np.where(x < 0.25, 0.2, np.clip((1 - (x - 0.5) / END) / 2, 0.2, 0.8))
    return Case("solve", lambda: _final(problem, Muscl(), cells), exact, 2e-4, cells * _steps(cells))


def _batch(lengths: Answer) -> Case:
    batch = jax.jit(jax.vmap(partial(_wave, scheme=Muscl(), convolution="fft")))
    return Case(
        "batch", lambda: batch(lengths), _exact_wave(lengths), 0.015, lengths.size * CELLS * _steps(CELLS)
    )


def _gradient(length: float = 0.15) -> Case:
    """The derivative of the wave's mean square in the length."""
    slope = jax.jit(jax.grad(lambda length: jnp.mean(_wave(length, Godunov(), "direct") ** 2)))
    above, below = np.mean(_exact_wave([length + 1e-5, length - 1e-5]) ** 2, axis=1)
    return Case("gradient", lambda: slope(length), (above - below) / 2e-5, 0.02, CELLS * _steps(CELLS))


def _sweep(lengths: Answer) -> Case:
    point = lambda length: {"wave": _wave(length, Godunov())}
    compute = lambda: sweep(point, {"length": lengths}, progress=False)["wave"].values
    return Case("sweep", compute, _exact_wave(lengths), 0.015, lengths.size * CELLS * _steps(CELLS))


def _plane(cells: tuple[int, int] = (192, 128), lengths: tuple[float, float] = (0.2, 0.1)) -> Case:
    """A diagonal wave in a crowd that walks along (1, 1/2)."""
    problem = _ring(
        speed=lambda c: (1 - c) * jnp.array([1.0, 0.5]),
        kernel=Product(*map(LookAhead, lengths)),
        initial=lambda x: MEAN + RIPPLE * jnp.sin(K * (x[0] + x[1])),
        domain=((0.0, 1.0), (0.0, 1.0)),
    )
    phase = K * (
        np.add.outer(*map(_centres, cells)) - 1.5 * END * (1 - MEAN - MEAN * _symbol(lengths).prod())
    )
    compute = lambda: (_final(problem, Godunov(), cells) - MEAN) / RIPPLE
    return Case("plane", compute, np.exp(1j * phase).imag, 0.04, cells[0] * cells[1] * _steps(sum(cells)))


def cases() -> list[Case]:
    lengths = np.linspace(0.05, 0.19, 64)
    return [_one_run(), _batch(lengths), _gradient(), _sweep(lengths), _plane()]


@contextmanager
def _computing_on(device: jax.Device, precision: str) -> Iterator[None]:
    """For all threads, which JAX's own context managers are not."""
    settings = {"jax_default_device": device, "jax_enable_x64": precision == "float64"}
    before = {name: jax.config.values[name] for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


class Outcome(NamedTuple):
    case: str
    device: jax.Device
    precision: str
    fault: str  # empty if all is well
    from_exact: float | None = None
    from_reference: float | None = None
    updates_per_second: float | None = None


def _timed(case: Case) -> tuple[Answer, float]:
    """The result and the seconds of a second call, since the first one compiles."""
    np.asarray(case.compute())
    began = time.perf_counter()
    return np.asarray(case.compute(), float), time.perf_counter() - began


def outcomes(case: Case, devices: list[jax.Device]) -> Iterator[Outcome]:
    """Run `case` on each device in both precisions. The first device's float64 is the reference for the others."""
    reference = None
    for device in devices:
        for precision, agreement in AGREEMENT.items():
            try:
                with _computing_on(device, precision):
                    values, seconds = _timed(case)
            except Exception as error:  # whatever a device raises is a finding, and the other cases still run
                yield Outcome(case.name, device, precision, f"{type(error).__name__}: {error}")
                continue
            from_exact = distance(values, case.exact)
            from_reference = None if reference is None else distance(values, reference)
            fault = ""
            if not from_exact <= case.allowed:
                fault = f"{from_exact:.1e} from the exact solution, where {case.allowed:g} is allowed"
            elif from_reference is not None and not from_reference <= agreement:
                fault = f"{from_reference:.1e} from the reference, where {agreement:g} is allowed"
            if device is devices[0] and precision == "float64":
                reference = values
            yield Outcome(
                case.name, device, precision, fault, from_exact, from_reference, case.updates / seconds
            )
