"""The paper's theory of its Lax–Friedrichs scheme, for any problem. docs/theory.md lists the corrections."""

from nlcl_jax.studies.theory.a_priori import bounds
from nlcl_jax.studies.theory.conditions import hypotheses, max_dt, min_cells
from nlcl_jax.studies.theory.entropy import entropy_residual

__all__ = ["bounds", "entropy_residual", "hypotheses", "max_dt", "min_cells"]
