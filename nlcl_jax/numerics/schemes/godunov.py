"""The first-order upwind scheme, which the higher-order ones extend by a reconstruction."""

from jaxtyping import Array, Float

from nlcl_jax.numerics.operators.transport import Face
from nlcl_jax.numerics.schemes.finite_volume import FiniteVolume


class Godunov(FiniteVolume):
    """First order: on each face, the exact Riemann flux of ρ ↦ f(t, x, ρ)·V, with V = v(c) frozen.

    With g(ρ) = f(t, x, ρ)·V, the flux is the least g between ρ(j) and ρ(j+1) if they rise, and otherwise the greatest
    (Godunov, Mat. Sb. 47, 1959). Time steps are Euler's. It is stable while dt/h times the wave speed is at most 1.

    It serves either sign of V and any f. With `Dirac()` it is Godunov's scheme for the local law. For a local
    system of several species it takes the HLL flux of the whole system instead.
    """

    def flux(self, face: Face) -> Float[Array, "*faces"]:
        return face.riemann
