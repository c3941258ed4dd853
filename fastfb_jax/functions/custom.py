"""Functions made from a user's prox or projection."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from fastfb_jax.base import ambient
from fastfb_jax.base.struct import PyTree
from fastfb_jax.compat.closures import Opaque
from fastfb_jax.functions.base import Function, Set
from fastfb_jax.functions.common import flatten, like
from fastfb_jax.linalg import tree


def _as_callable(name: str, function: Any) -> Opaque:
    if not callable(function):
        raise TypeError(f"{name} must be callable, but is a {type(function).__name__}.")
    return Opaque(function)


def _checked(name: str, result: PyTree, x: PyTree) -> PyTree:
    """A user's result, in the dtypes of `x`."""
    found, expected = tree.Layout.of(result), tree.Layout.of(x)
    if not expected.admits(found):
        raise ValueError(f"{name} must return the shape of its argument, {expected}, but returned {found}.")
    return tree.spread(name, result, x)


class Prox(Function):
    """The convex function whose proximal map is `prox(x, step)`, for a scalar step.

    Args:
        prox: The minimiser over u of f(u) + ‖u − x‖² / (2·step).
        value: f itself. Without it the value is NaN, and a solution's `objective` leaves this term out.

    Example:
        >>> ridge = fb.Prox(lambda x, step: x / (1 + step), lambda x: jnp.sum(x**2) / 2)
        >>> print(ridge.prox(jnp.array([4.0]), 1.0), ridge(jnp.array([4.0])))
        [2.] 8.0
    """

    mapping: Opaque
    value: Opaque | None

    _takes_complex: ClassVar[bool] = True

    def __init__(
        self, prox: Callable[[PyTree, Any], PyTree], value: Callable[[PyTree], Any] | None = None
    ) -> None:
        self.mapping = _as_callable("prox", prox)
        self.value = None if value is None else _as_callable("value", value)

    def __call__(self, x: PyTree) -> jax.Array:
        return like(jnp.nan if self.value is None else self.value(x), flatten(x))

    def prox(self, x: PyTree, step: PyTree) -> PyTree:
        return _checked("prox", self.mapping(x, step), x)

    def _penalty(self, x: PyTree) -> jax.Array:
        return like(0, flatten(x)) if self.value is None else super()._penalty(x)


class Projection(Set):
    """The convex set onto which `projection(x, *args, **kwargs)` projects, as in `optax.projections`.

    Example:
        >>> import optax
        >>> ball = fb.Projection(optax.projections.projection_l2_ball, 2.5)
        >>> print(ball.prox(jnp.array([3.0, 4.0]), 1.0))
        [1.5 2. ]
    """

    mapping: Opaque
    arguments: Opaque

    _takes_complex: ClassVar[bool] = True

    def __init__(self, projection: Callable[..., PyTree], /, *args: Any, **kwargs: Any) -> None:
        self.mapping = _as_callable("projection", projection)
        self.arguments = Opaque((args, kwargs))

    def project(self, x: PyTree) -> PyTree:
        args, kwargs = self.arguments.value
        with ambient.as_the_user_set():
            projected = self.mapping.value(x, *args, **kwargs)
        return _checked("projection", projected, x)
