"""The Fast Forward-Backward method as an Optax optimiser."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base.checks import as_positive, as_scalar, require
from fastfb_jax.base.struct import PyTree, Scalar
from fastfb_jax.functions.base import as_proximable
from fastfb_jax.linalg import tree
from fastfb_jax.methods.fast_fb import as_alpha, extrapolate

if TYPE_CHECKING:
    import optax


class FastFBState(NamedTuple):
    """The optimiser's state after k updates, when the parameters are z_k."""

    count: jax.Array  # type: ignore[assignment]  # Optax's name for k, which `optax.tree.get` looks up.
    z_previous: PyTree
    y_previous: PyTree


def _move_inside(start: jax.Array, before_prox: jax.Array, target: jax.Array) -> jax.Array:
    """`target − start`, rounded so that adding it to `start` does not leave f's domain.

    No float32 move leads from 1 to 1e-8; the nearest one leads to 0. So it is rounded the way that the prox
    pushed, which is inward, or else toward `start`.
    """
    move = target - start
    start, before_prox, target, fixed = jax.lax.stop_gradient((start, before_prox, target, move))
    inward = jnp.sign(jnp.where(target == before_prox, -fixed, target - before_prox))
    outside = inward * (start + fixed - target) < 0
    return move + jnp.where(outside, jnp.nextafter(fixed, jnp.copysign(jnp.inf, inward)) - fixed, 0)


def _by_parts(function: Callable[..., jax.Array], *trees: PyTree) -> PyTree:
    """Map a real function over the leaves. The two parts of a complex number are each rounded alone."""

    def apply(*leaves: jax.Array) -> jax.Array:
        if not tree.holds_complex(leaves):
            return function(*leaves)
        return jax.lax.complex(function(*map(jnp.real, leaves)), function(*map(jnp.imag, leaves)))

    return jax.tree.map(apply, *trees)


def _real(name: str, value: Any) -> Any:
    """`optax.inject_hyperparams` gives numbers the dtype of the parameters, which may be complex."""
    if not tree.is_complex(value):
        return value
    require(f"The imaginary part of {name}", value.imag, lambda v: v == 0, "zero")
    return value.real


def _as_rate(rate: Any) -> Any:
    if rate is None:
        raise TypeError("learning_rate must be a positive number or a schedule, but is None.")
    if isinstance(rate, jax.Array):
        # Under `optax.inject_hyperparams` this is a value of a schedule, which may start or end at zero.
        rate = _real("learning_rate", rate)
        return as_scalar("learning_rate", rate, lambda v: (v >= 0) & (v < jnp.inf), "finite and not negative")
    return rate if callable(rate) else as_positive("learning_rate", rate)


def optax_fastfb(
    learning_rate: Scalar | Callable[[jax.Array], Scalar], f: Any = None, *, alpha: Scalar = 10.0
) -> "optax.GradientTransformation":
    """`FastFB` for min loss(x) + f(x), given gradients of the loss alone.

    `update` needs the parameters, and returns the move to the next result of the prox. So this goes last
    in an `optax.chain`, after transformations of the gradient such as clipping. For complex parameters pass
    the conjugate of what `jax.grad` gives, as to Optax's own optimisers.

    Args:
        learning_rate: The step γ, or a schedule. For a convex loss with an L-Lipschitz gradient, a constant
            γ < 8(α − 1) / ((5α − 2)·L) converges. The theory does not cover noisy gradients.
        f: A function of the parameters with a prox, such as `L1` or a `SeparableSum`.
        alpha: α > 2, as in `FastFB`.

    Example:
        >>> import optax
        >>> optimiser = fb.optax_fastfb(1.0, fb.L1())
        >>> x = jnp.zeros(2)
        >>> state = optimiser.init(x)
        >>> for _ in range(100):
        ...     updates, state = optimiser.update(x - jnp.array([3.0, 0.5]), state, x)
        ...     x = optax.apply_updates(x, updates)
        >>> print(x.round(3))
        [2. 0.]
    """
    import optax  # Here, so that importing the package does not wait for it.

    if isinstance(f, jax.Array):
        raise TypeError(
            'f must be a function, but is an array. Give optax.inject_hyperparams static_args="f".'
        )
    rate = _as_rate(learning_rate)
    function = None if f is None else as_proximable("f", f)
    alpha = as_alpha(_real("alpha", alpha))

    def init(params: PyTree) -> FastFBState:
        # Copies, so that the parameters and the state can both be donated.
        z, y = (jax.tree.map(jnp.copy, params) for _ in range(2))
        return FastFBState(jnp.zeros((), jnp.int32), z, y)

    def update(gradients: PyTree, state: FastFBState, params: PyTree = None) -> tuple[PyTree, FastFBState]:
        if params is None:
            raise ValueError("params is needed: call update(gradients, state, params).")
        dtype = tree.common_dtype(params)
        step = jnp.asarray(rate(state.count) if callable(rate) else rate, dtype)
        ahead = functools.partial(extrapolate, state.count.astype(dtype), jnp.asarray(alpha, dtype))
        y = _by_parts(ahead, params, state.z_previous, state.y_previous)
        z = tree.combine((1, y), (-step, gradients))
        if function is None:
            move = tree.subtract(z, params)
        else:
            # A warm-up starts at zero, where a prox is defined only as a limit.
            target = function.prox(z, jnp.where(step == 0, jnp.finfo(dtype).eps ** 2, step))
            move = _by_parts(_move_inside, params, z, target)
        return move, FastFBState(optax.safe_increment(state.count), params, y)

    return optax.GradientTransformation(init, update)
