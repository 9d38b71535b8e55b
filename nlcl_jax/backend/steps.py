"""One time step, made ready to be repeated and differentiated."""

import math
import re
from collections.abc import Callable, Sequence

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import PyTree

from nlcl_jax.backend.inspection import inner_jaxprs, unclosed
from nlcl_jax.backend.views import KEPT

# Operations that become plain loops. Others, such as an FFT, a sort or a product of matrices, call on a library.
_PLAIN = re.compile(
    r"""nlcl_(join|frames|stored|repeated|correlate)|jit|closed_call|cond|while|scan|remat2|checkpoint|name
    |custom_jvp_call|platform_index|optimization_barrier|stop_gradient|copy|convert_element_type|iota
    |broadcast_in_dim|reshape|squeeze|slice|dynamic_slice|dynamic_update_slice|concatenate|stack|unstack|split|tile
    |transpose|rev|pad|add|add_any|sub|neg|mul|div|rem|max|min|abs|sign|floor|ceil|round|clamp|select_n|square|sqrt
    |rsqrt|pow|integer_pow|exp|exp2|expm1|log|log1p|tanh|logistic|sin|cos|lt|le|gt|ge|eq|ne|and|or|not|is_finite
    |reduce_(max|min|sum|or|and)|custom_vmap_call""",
    re.VERBOSE,
)


# XLA otherwise hands long sums in float32 to a library, which such a function cannot call.
ONE_KERNEL_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""} if jax.__version_info__ < (0, 11) else {}


_TRANSCENDENTAL = {"pow", "exp", "exp2", "expm1", "log", "log1p", "tanh", "logistic", "sin", "cos"}


def _better_apart(eqn: JaxprEqn) -> bool:
    """A correlation with more weights than sums multiplies matrices. An array of exponentials is faster by itself."""
    if eqn.primitive.name in _TRANSCENDENTAL:
        return _size(eqn.outvars) > 16
    return eqn.primitive.name == "nlcl_correlate" and _size(eqn.invars[1:2]) > _size(eqn.outvars)


def _plain(jaxpr: Jaxpr | ClosedJaxpr) -> bool:
    return all(
        _PLAIN.fullmatch(eqn.primitive.name)
        and not (eqn.effects or _better_apart(eqn))
        and all(map(_plain, inner_jaxprs(eqn)))
        for eqn in unclosed(jaxpr).eqns
    )


def as_one_kernel(loop: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`loop(*arguments)`, which a CPU compiles into one function if it can. It must stay on one core.

    The runtime of JAX 0.10 otherwise dispatches each pass of a step by itself, which takes a third of the time on a
    grid of a few hundred cells, and compiles each pass by itself too. Later versions dispatch faster, and are left
    alone. The attribute is the one that XLA gives to the tiny loops that it finds. It is not documented, so
    tests/backend/test_steps.py checks that it has its effect.
    """
    if jax.__version_info__ >= (0, 11):
        return loop(*arguments)
    traced, shapes = jax.make_jaxpr(loop, return_shape=True)(*arguments)
    given = traced.consts, jax.tree.leaves(arguments)
    run = lambda held, leaves: jax.core.eval_jaxpr(traced.jaxpr, held, *leaves)
    if not _plain(traced):
        return jax.tree.unflatten(jax.tree.structure(shapes), run(*given))

    # XLA aborts if such a function does not use one of its arguments, so it returns them all.
    @jax.jit
    def kernel(given: PyTree) -> PyTree:
        return jax.lax.optimization_barrier((run(*given), given))

    (first, *others), given = kernel(given)
    results = [set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false"), *others]
    return jax.tree.unflatten(jax.tree.structure(shapes), jax.lax.optimization_barrier((results, given))[0])


def _size(atoms: Sequence[Var | Literal]) -> int:
    return max((math.prod(getattr(atom.aval, "shape", ())) for atom in atoms), default=1)


def repeatable(step: Callable[..., PyTree], *example: PyTree) -> Callable[..., PyTree]:
    """`step`, for arguments like `example`. Reverse mode stores of it only what `keep` has marked.

    What it computes from its closure alone, such as dt/h, is computed once, now. On a GPU each such number would
    otherwise cost a launch in every step.
    """
    traced, shapes = jax.make_jaxpr(step, return_shape=True)(*example)
    jaxpr, known = traced.jaxpr, dict(zip(traced.jaxpr.constvars, traced.consts, strict=True))

    def run(eqn: JaxprEqn, values: dict[Var, jax.Array]) -> None:
        inputs = [atom.val if isinstance(atom, Literal) else values[atom] for atom in eqn.invars]
        with eqn.ctx.manager:
            results = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))
        values.update(zip(eqn.outvars, results if eqn.primitive.multiple_results else [results], strict=True))

    changing = []
    for eqn in jaxpr.eqns:
        fixed = all(isinstance(atom, Literal) or atom in known for atom in eqn.invars)
        # A broadcast costs nothing where it stands, and would cost memory here.
        if fixed and not eqn.effects and _size(eqn.outvars) <= _size(eqn.invars):
            run(eqn, known)
        else:
            changing.append(eqn)

    def rest(*arguments: PyTree) -> PyTree:
        values = known | dict(zip(jaxpr.invars, jax.tree.leaves(arguments), strict=True))
        for eqn in changing:
            run(eqn, values)
        results = [atom.val if isinstance(atom, Literal) else values[atom] for atom in jaxpr.outvars]
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return jax.checkpoint(rest, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names(KEPT))
