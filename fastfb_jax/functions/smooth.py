"""Differentiable terms, for the `h` of a problem."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg

from fastfb_jax.base.checks import as_number_tree, as_real_tree, as_scalar, require
from fastfb_jax.base.struct import PyTree, Scalar
from fastfb_jax.compat.closures import Opaque
from fastfb_jax.functions.base import Function, shaped_parameter
from fastfb_jax.functions.common import floating
from fastfb_jax.linalg import matrices, tree
from fastfb_jax.linalg.operators import Operator
from fastfb_jax.linalg.tree import Layout


class _SmoothFunction(Function):
    _takes_complex: ClassVar[bool] = True

    _smooth = True


class _QuadraticFunction(_SmoothFunction):
    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        """One linear solve by conjugate gradients. As `h`, the function needs none, so prefer that."""
        layout = Layout.of(x)
        x = jax.tree.map(floating, layout.to_real(x))
        slope, curvature = jax.linearize(jax.grad(lambda x: self(layout.from_real(x))), x)
        move, _ = cg(
            lambda v: tree.combine((1, v), (step, curvature(v))),
            slope,
            tol=jnp.finfo(tree.common_dtype(x)).eps,
        )
        return layout.from_real(tree.combine((1, x), (-step, move)))


def _flat_map(name: str, matrix: PyTree, x: PyTree) -> tuple[Operator, Layout, jax.Array]:
    """A matrix as an operator on `x` flattened, with its image's layout and the flat `x`."""
    variable = Layout.of(x)
    dtype = tree.common_dtype((matrix, x))
    return *matrices.as_operator(name, matrix, variable, dtype), variable.flatten(x).astype(dtype)


class LeastSquares(_QuadraticFunction):
    """½‖Bx − c‖². `solve` moves it into the resolvent, so its conditioning does not limit the step.

    Args:
        B: A dense or sparse matrix, or a linear function.
        c: The target, shaped like Bx.

    Example:
        >>> print(fb.LeastSquares(jnp.eye(2), jnp.array([3.0, 4.0]))(jnp.zeros(2)))
        12.5
    """

    B: PyTree
    c: PyTree

    def __init__(self, B: Any, c: Any) -> None:
        self.B = matrices.as_matrix("B", B)
        self.c = matrices.as_right_side("c", c, "B", self.B)

    def __call__(self, x: PyTree) -> jax.Array:
        B, image, x = _flat_map("B", self.B, x)
        return jnp.sum((B.apply(x) - matrices.flatten_right_side("c", self.c, image, x.dtype)) ** 2) / 2

    def _variable(self) -> PyTree | None:
        return matrices.domain(self.B)


class Quadratic(_QuadraticFunction):
    """½xᵀPx + qᵀx + offset. `solve` moves it into the resolvent.

    Args:
        P: A matrix or linear function whose symmetric part is positive semidefinite; `None` for zero.
        q: The linear term: a scalar, or shaped like the variable.
        offset: A constant.

    Example:
        >>> print(fb.Quadratic(jnp.eye(2), jnp.array([1.0, 0.0]))(jnp.ones(2)))
        2.0
    """

    P: PyTree | None
    q: PyTree
    offset: Scalar

    def __init__(self, P: Any, q: Any = 0.0, *, offset: Scalar = 0.0) -> None:
        self.P = None if P is None else matrices.as_matrix("P", P)
        shape = None if P is None else matrices.matrix_shape(self.P)
        if shape and shape[0] != shape[1]:
            raise ValueError(f"P must be square, but has shape {np.shape(P)}.")
        self.q = as_number_tree("q", q) if P is None else matrices.as_right_side("q", q, "P", self.P)
        self.offset = as_scalar("offset", offset, lambda _: True, "a number")

    def __call__(self, x: PyTree) -> jax.Array:
        real = Layout.of(x).to_real
        value = tree.inner(real(tree.spread("q", self.q, x)), real(x)) + self.offset
        if self.P is None:
            return value
        variable, dtype = Layout.of(x), tree.common_dtype((self.P, x))
        x = variable.flatten(x).astype(dtype)
        return value + tree.inner(x, matrices.as_square_operator("P", self.P, variable, dtype).apply(x)) / 2

    def _variable(self) -> PyTree | None:
        variable = None if self.P is None else matrices.domain(self.P)
        return shaped_parameter(self.q) if variable is None else variable


class Logistic(_SmoothFunction):
    """Σ log(1 + exp(−yᵢ·(Bx)ᵢ)), the loss of logistic regression.

    Args:
        B: The features: a dense or sparse matrix, or a linear function.
        labels: Either −1 and 1, or 0 and 1. A label that is not positive counts as y = −1.

    Example:
        >>> print(round(float(fb.Logistic(jnp.eye(2), jnp.array([0, 1]))(jnp.zeros(2))), 4))
        1.3863
    """

    B: PyTree
    labels: PyTree

    def __init__(self, B: Any, labels: Any) -> None:
        self.B = matrices.as_matrix("B", B)
        self.labels = as_real_tree("labels", matrices.as_right_side("labels", labels, "B", self.B))
        require("labels", self.labels, lambda y: _is_label(y) | (y != y), "−1, 0 or 1")

    def __call__(self, x: PyTree) -> jax.Array:
        B, image, x = _flat_map("B", self.B, x)
        return jnp.sum(jax.nn.softplus(-self._signs(image, x.dtype) * B.apply(x)))

    def _signs(self, image: Layout, dtype: Any) -> jax.Array:
        if image.is_complex:
            raise TypeError("Logistic needs a real Bx, but it is complex.")
        positive = matrices.flatten_right_side("labels", self.labels, image, dtype) > 0
        return jnp.where(positive, 1, -1).astype(dtype)

    def _variable(self) -> PyTree | None:
        return matrices.domain(self.B)

    def _admissible(self) -> Any:
        return tree.total(jax.tree.map(lambda y: ~_is_label(jnp.asarray(y)), self.labels)) == 0


def _is_label(y: Any) -> Any:
    return (y == 0) | (abs(y) == 1)


class Smooth(_SmoothFunction):
    """Any differentiable convex function. It may close over arrays, and derivatives reach them.

    Args:
        fun: Maps the variable to a scalar.
        lipschitz: The gradient's Lipschitz constant. Without it, the constant is estimated at the
            start. Either way `solve` corrects it when the iterates show it to be too small.

    Example:
        >>> problem = fb.Composite(h=fb.Smooth(lambda x: jnp.sum(jnp.cosh(x - 1))))
        >>> print(fb.solve(problem, jnp.zeros(2)).x.round(6))
        [1. 1.]
    """

    fun: Opaque
    lipschitz: Scalar | None

    def __init__(self, fun: Callable[[PyTree], Scalar], *, lipschitz: Scalar | None = None) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be callable, but is a {type(fun).__name__}.")
        self.fun = Opaque(fun)
        self.lipschitz = (
            None if lipschitz is None else as_scalar("lipschitz", lipschitz, lambda v: v >= 0, "non-negative")
        )

    def __call__(self, x: PyTree) -> jax.Array:
        return self.fun(x)


class Sum(_SmoothFunction):
    """Two smooth terms of one variable."""

    first: Function
    second: Function

    def __call__(self, x: PyTree) -> jax.Array:
        return self.first(x) + self.second(x)


class Composed(_SmoothFunction):
    """A smooth function of Ax − b."""

    function: Function
    A: PyTree
    b: PyTree

    def __call__(self, x: PyTree) -> jax.Array:
        A, image, x = _flat_map("A", self.A, x)
        return self.function(
            image.unflatten(A.apply(x) - matrices.flatten_right_side("b", self.b, image, x.dtype))
        )


def as_smooth(name: str, function: Any) -> Function:
    """Return `function` as a differentiable `Function`, or raise an error that names the argument."""
    if isinstance(function, Function):
        # A subclass with no prox can only be meant as a smooth term.
        if function._smooth or type(function).prox is Function.prox:
            return function
        raise TypeError(
            f"{name} must be differentiable, but a {type(function).__name__} is not known to be. "
            "Pass it as f or g, or wrap it in Smooth."
        )
    if isinstance(function, type) or not callable(function):
        raise TypeError(f"{name} must be a function such as LeastSquares or Smooth, but is {function!r}.")
    return Smooth(function, lipschitz=getattr(function, "lipschitz", None))
