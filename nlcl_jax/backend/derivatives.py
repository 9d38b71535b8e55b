"""How JAX's derivatives pass through a whole run: cheaply for a few parameters, and loudly if it failed."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad
from jaxtyping import PyTree

from nlcl_jax.backend.internals import classic_primitives
from nlcl_jax.backend.primitive import primitive
from nlcl_jax.host.warning import warn

FEW = 2  # up to so many numbers, forward mode gives a gradient sooner than reverse mode


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def warn_on_derivative(value: jax.Array, message: str) -> jax.Array:
    """`value`. Taking a derivative in it warns."""
    return value


@partial(warn_on_derivative.defjvp, symbolic_zeros=True)
def _warn(
    message: str, primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[PyTree, PyTree]:
    if not isinstance(tangents[0], SymbolicZero):
        warn(message)
    return primals[0], tangents[0]


@jax.custom_jvp
def _zero(x: jax.Array) -> jax.Array:
    """Zero, with the derivative of the identity. Unlike a constant, it is batched if x is."""
    return 0 * jnp.isnan(x).astype(x.dtype)


_zero.defjvp(lambda primals, tangents: (_zero(*primals), tangents[0]))

# Reverse mode through a failed run gives NaN even for a cotangent of zero, and a batch adds that to the gradient
# of every shared parameter. So tangents enter a run through a gate, which opens a second channel of zeros, and
# leave it beside an alarm on that channel. Backwards, the alarm tells the gate whether the run failed, and whether
# anything used its values: the gate then lets through the true cotangent, zero or NaN.


def _close_gate(both: jax.Array, tangent: ad.UndefinedPrimal, one: jax.Array) -> list[jax.Array | None]:
    both = ad.instantiate_zeros(both)
    cotangent, signal = both[..., :-1], both[..., -1:]
    return [jnp.where(signal == 0, cotangent, 0 * signal * one), None]


def _sound_alarm(
    cotangent: jax.Array, channel: ad.UndefinedPrimal, failed: jax.Array
) -> list[jax.Array | None]:
    used = ad.instantiate_zeros(cotangent) != 0
    return [jnp.where(failed, jnp.where(used, jnp.nan, 1.0), 0.0).astype(channel.aval.dtype), None]


_gate_p = primitive(
    "gate", lambda t, one: jnp.concatenate([t, 0 * one], -1), lambda t, one: [t.shape[-1] + 1]
)
_alarm_p = primitive(
    "alarm", lambda zero, failed: jnp.where(failed, jnp.nan, zero), lambda zero, _: zero.shape[-1:]
)
for _operation, _transpose in ((_gate_p, _close_gate), (_alarm_p, _sound_alarm)):
    ad.defjvp(_operation, lambda tangent, _, other, p=_operation: p.bind(tangent, other), None)
    ad.primitive_transposes[_operation] = _transpose


def _spoilt(values: PyTree, ok: jax.Array, one: jax.Array | float = 1.0) -> PyTree:
    spoil = lambda leaf: leaf + (jnp.where(ok, 0.0, jnp.nan) * one).astype(leaf.dtype)
    return jax.tree.map(lambda leaf: spoil(leaf) if eqx.is_inexact_array(leaf) else leaf, values)


def _through_jacobian(
    run: Callable[..., PyTree], primals: list[jax.Array], tangents: list[jax.Array]
) -> tuple[PyTree, ...]:
    """As `jax.jvp`, by way of the whole Jacobian. Reverse mode transposes the last product, and needs no second run."""
    flat = jnp.concatenate([tangent.ravel().astype(float) for tangent in tangents])
    ends = [sum(p.size for p in primals[: k + 1]) for k in range(len(primals))]

    def column(direction: jax.Array) -> tuple[PyTree, ...]:
        parts = [
            direction[n - p.size : n].reshape(p.shape).astype(p.dtype)
            for n, p in zip(ends, primals, strict=True)
        ]
        return jax.jvp(run, primals, parts, has_aux=True)

    if (
        flat.size == 1
    ):  # a batch of one direction would cost a copy of each array in each step, to change its layout
        values, slopes, rest = column(jnp.ones(1))
        return values, jax.tree.map(lambda leaf: leaf * flat[0].astype(leaf.dtype), slopes), rest
    values, columns, rest = jax.vmap(column, out_axes=(None, 0, None))(jnp.eye(flat.size))
    combined = lambda leaf: sum(leaf[k] * flat[k].astype(leaf.dtype) for k in range(flat.size))
    return values, jax.tree.map(combined, columns), rest


@classic_primitives()
def differentiable(
    run: Callable[..., tuple[PyTree, PyTree, jax.Array]], *arguments: PyTree
) -> tuple[PyTree, PyTree]:
    """The values and the facts of `run(*arguments)`, which also returns whether it succeeded.

    Facts have no derivative. The values of a failed run are NaN, and so are their derivatives, at every order.
    In reverse mode a failed run that the loss masks out adds nothing.
    """
    leaves, structure = jax.tree.flatten(arguments)

    @jax.custom_jvp
    def whole(*leaves: jax.Array) -> tuple[PyTree, PyTree]:
        values, facts, ok = run(*jax.tree.unflatten(structure, leaves))
        return _spoilt(values, ok), facts

    @partial(whole.defjvp, symbolic_zeros=True)
    @classic_primitives()
    def _rule(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[PyTree, PyTree]:
        moved = [
            k for k, t in enumerate(tangents) if not isinstance(t, SymbolicZero) and eqx.is_inexact_array(t)
        ]
        # It depends on every parameter, so it is batched if any is, and carries a NaN to all higher derivatives.
        one = jnp.exp(sum(_zero(p).sum().astype(float) for p in primals if eqx.is_inexact_array(p)))

        def smooth(*changed: jax.Array) -> tuple[PyTree, PyTree]:
            given = dict(enumerate(primals)) | dict(zip(moved, changed, strict=True))
            values, facts, ok = run(*jax.tree.unflatten(structure, given.values()))
            values, whole_numbers = eqx.partition(values, eqx.is_inexact_array)
            return values, (whole_numbers, jax.lax.stop_gradient(facts), ok)

        gated = [_gate_p.bind(tangents[k].ravel(), one[None].astype(tangents[k].dtype)) for k in moved]
        channel = sum((both[-1].astype(float) for both in gated), jnp.zeros(()))
        entering = [both[:-1].reshape(tangents[k].shape) for k, both in zip(moved, gated, strict=True)]
        few = 0 < sum(tangent.size for tangent in entering) <= FEW
        jvp = _through_jacobian if few else partial(jax.jvp, has_aux=True)
        values, slopes, (whole_numbers, facts, ok) = jvp(smooth, [primals[k] for k in moved], entering)

        def alarmed(slope: jax.Array) -> jax.Array:
            alarm = _alarm_p.bind(jnp.full(slope.size, channel), jnp.full(slope.size, ~ok))
            return slope + (alarm * one).reshape(slope.shape).astype(slope.dtype)

        none = partial(jax.tree.map, lambda leaf: SymbolicZero(jax.typeof(leaf).to_tangent_aval()))
        slopes = eqx.combine(jax.tree.map(alarmed, slopes), none(whole_numbers))
        return (eqx.combine(_spoilt(values, ok, one), whole_numbers), facts), (slopes, none(facts))

    return whole(*leaves)
