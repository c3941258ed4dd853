"""Pieces that several functions share."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from fastfb_jax.base import settings
from fastfb_jax.base.checks import as_scalar
from fastfb_jax.base.loops import varying
from fastfb_jax.base.struct import PyTree
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.guards import nonzero

Axes = int | tuple[int, ...] | None


def as_size(name: str, value: Any) -> Any:
    """Return a non-negative scalar. NaN is left for `solve` to report."""
    return as_scalar(name, value, lambda v: ~(v < 0), "non-negative")


def everywhere(holds: Callable[[Any], Any], *parameters: PyTree) -> jax.Array:
    """Whether a condition is true of every entry of the parameters."""
    return tree.total(jax.tree.map(lambda leaf: ~holds(jnp.asarray(leaf)), parameters)) == 0


def anywhere(holds: Callable[[Any], Any], *parameters: PyTree) -> jax.Array:
    return ~everywhere(lambda leaf: ~holds(leaf), *parameters)


def are_weights(*parameters: PyTree) -> jax.Array:
    return everywhere(lambda w: (w >= 0) & (w < jnp.inf), *parameters)


def like(value: Any, x: jax.Array) -> jax.Array:
    """A parameter in the dtype of the variable."""
    return jnp.asarray(value, x.dtype)


def floating(x: Any) -> jax.Array:
    return jnp.asarray(x, jnp.result_type(x, float))


def one_array(owner: object, x: PyTree, ndim: int) -> jax.Array:
    """The variable of a function that gives its last `ndim` axes a meaning."""
    if not hasattr(x, "shape") or len(x.shape) < ndim:
        raise ValueError(
            f"{type(owner).__name__} needs x to be one array with {ndim} or more axes, but its shape is "
            f"{tree.Layout.of(x)}. SeparableSum applies a function to part of a pytree."
        )
    return floating(x)


def triples(owner: object, x: PyTree) -> jax.Array:
    """The variable of a three-dimensional cone, with the three entries on the first axis."""
    if one_array(owner, x, 1).shape[-1] != 3:
        raise ValueError(f"{type(owner).__name__} needs a last axis of length 3, but x has shape {x.shape}.")
    return jnp.moveaxis(floating(x), -1, 0)


def flatten(x: PyTree) -> jax.Array:
    return floating(tree.Layout.of(x).flatten(x))


def unflatten(vector: jax.Array, x: PyTree) -> PyTree:
    """Give a vector the structure, shapes and dtypes of `x`."""
    return jax.tree.map(lambda new, old: like(new, floating(old)), tree.Layout.of(x).unflatten(vector), x)


def freeze(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Split `x` into a constant, and a zero that carries its derivative."""
    fixed = jax.lax.stop_gradient(x)
    return fixed, x - fixed


def magnitude(x: jax.Array) -> jax.Array:
    """|x|, with derivative zero at zero, where that of `jnp.abs` is one."""
    return jnp.sign(x) * x


def _reduced(operation: Any, x: jax.Array, axis: Axes) -> jax.Array:
    """From zero, with `axis` kept. Along a short axis it is written out, which a compiler can vectorise."""
    if isinstance(axis, int) and 0 < x.shape[axis] <= settings.SHORT_AXIS:
        return jnp.expand_dims(functools.reduce(operation, jnp.unstack(x, axis=axis)), axis)
    return operation.reduce(x, axis, keepdims=True, initial=0)


def unit(x: jax.Array, axis: Axes = None) -> jax.Array:
    """A constant to divide by, so that squares neither overflow nor underflow."""
    return nonzero(_reduced(jnp.maximum, jnp.abs(jax.lax.stop_gradient(x)), axis))


def polar(x: jax.Array, axis: Axes = None) -> tuple[jax.Array, jax.Array]:
    """The Euclidean length, with `axis` kept, and the direction, which is zero at zero."""
    scale = _inverse_power_of_two(unit(x, axis))
    x = x * scale
    length = tree.root(_reduced(jnp.add, x * x, axis))
    return length * _inverse_power_of_two(scale), jnp.where(length == 0, 0, x / nonzero(length))


def share_of_length(amount: jax.Array, x: jax.Array, axis: int) -> jax.Array:
    """min(amount/‖x‖, 1), with `axis` kept. The strict test keeps it at 0 where both are zero."""
    scale = _inverse_power_of_two(unit(x, axis))
    square, scaled = _reduced(jnp.add, (x * scale) ** 2, axis), amount * scale
    whole = (square < scaled**2) | ((square == 0) & (amount > 0))
    # A compiler stores a quotient, and would repeat anything after it for each member.
    return jnp.where(whole, 1, scaled) / jnp.where(whole, 1, jnp.sqrt(nonzero(square)))


def _inverse_power_of_two(size: jax.Array) -> jax.Array:
    """About 1/size, and always finite. It needs no division, so it fuses with what reads it."""
    bits = jnp.finfo(size.dtype)
    exponent = jax.lax.bitcast_convert_type(size, f"int{bits.bits}") >> bits.nmant
    return jax.lax.bitcast_convert_type(
        jnp.maximum(2 * bits.maxexp - 2 - exponent, 1) << bits.nmant, size.dtype
    )


def geometric_mean(steps: jax.Array, axis: Axes) -> jax.Array:
    """Steps pooled along `axis`, in their own shape."""
    return jnp.broadcast_to(jnp.exp(jnp.mean(jnp.log(steps), axis, keepdims=True)), steps.shape)


def increasing_root(function: Callable[[jax.Array], Any], low: jax.Array, high: jax.Array) -> jax.Array:
    """The root of a `function` that gives its value and slope: 16 bisections, then 4 Newton steps.

    Both work on the inverse hyperbolic sine, which suits a wide bracket, and share a loop, to compile once.
    """

    def step(count: jax.Array, state: jax.Array) -> jax.Array:
        low, high, t = state
        value, slope = function(jnp.sinh(t))
        bisects = count < 16
        low, high = jnp.where(bisects & (value < 0), t, low), jnp.where(bisects & ~(value < 0), t, high)
        newton = jnp.clip(t - value / nonzero(slope * jnp.cosh(t)), low, high)
        return jnp.stack([low, high, jnp.where(bisects, (low + high) / 2, newton)])

    low, high = jnp.arcsinh(low), jnp.arcsinh(high)
    return jnp.sinh(jax.lax.fori_loop(0, 20, step, varying(jnp.stack([low, high, (low + high) / 2])))[2])
