"""Solvers for nonlocal conservation laws, ∂t ρ + ∂x(f(t, x, ρ) · v(ρ ∗ η)) = 0."""

from nlcl_jax import _released
from nlcl_jax.calibration.fits.fit import fit
from nlcl_jax.calibration.measurements import Measurements
from nlcl_jax.calibration.readers.read import read_measurements
from nlcl_jax.calibration.scenario.saved import read_fit
from nlcl_jax.io.results import load
from nlcl_jax.model import presets
from nlcl_jax.model.boundaries import Boundary, Inflow, Obstacles, Outflow, Periodic, Prescribed, Wall
from nlcl_jax.model.initial import Steps
from nlcl_jax.model.kernels import Box, Bump, Dirac, Gaussian, Kernel, LookAhead, Shaped, Tabulated
from nlcl_jax.model.plane_kernels import Product, Radial
from nlcl_jax.model.problem import Problem
from nlcl_jax.model.system import Average, Species, System
from nlcl_jax.numerics.schemes.characteristics import Characteristics
from nlcl_jax.numerics.schemes.finite_volume import FiniteVolume
from nlcl_jax.numerics.schemes.godunov import Godunov
from nlcl_jax.numerics.schemes.lax_friedrichs import LaxFriedrichs
from nlcl_jax.numerics.schemes.muscl import Muscl
from nlcl_jax.numerics.schemes.weno5 import Weno5
from nlcl_jax.numerics.solution import Solution
from nlcl_jax.numerics.solve import default_dt, solve
from nlcl_jax.numerics.status import SolveError
from nlcl_jax.numerics.stepper import stepper
from nlcl_jax.studies import theory
from nlcl_jax.studies.accuracy import exact
from nlcl_jax.studies.accuracy.convergence import convergence
from nlcl_jax.studies.accuracy.extrapolation import extrapolate
from nlcl_jax.studies.limit.study import limit_table
from nlcl_jax.studies.sweeps.store import read_store
from nlcl_jax.studies.sweeps.sweep import sweep
from nlcl_jax.version import __version__

_released.install()

__all__ = [
    "Average",
    "Boundary",
    "Box",
    "Bump",
    "Characteristics",
    "Dirac",
    "FiniteVolume",
    "Gaussian",
    "Godunov",
    "Inflow",
    "Kernel",
    "LaxFriedrichs",
    "LookAhead",
    "Measurements",
    "Muscl",
    "Obstacles",
    "Outflow",
    "Periodic",
    "Prescribed",
    "Problem",
    "Product",
    "Radial",
    "Shaped",
    "Solution",
    "SolveError",
    "Species",
    "Steps",
    "System",
    "Tabulated",
    "Wall",
    "Weno5",
    "__version__",
    "convergence",
    "default_dt",
    "exact",
    "extrapolate",
    "fit",
    "limit_table",
    "load",
    "presets",
    "read_fit",
    "read_measurements",
    "read_store",
    "solve",
    "stepper",
    "sweep",
    "theory",
]
