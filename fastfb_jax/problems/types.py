"""The three problem types. Each checks its shapes and types at once; values are checked by `solve`."""

from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from fastfb_jax.base.checks import as_number_tree, as_positive, as_real, as_real_tree, as_scalar, as_weight
from fastfb_jax.base.struct import PyTree, Scalar, Struct, static
from fastfb_jax.compat.closures import Opaque
from fastfb_jax.functions.base import Function, as_proximable
from fastfb_jax.functions.smooth import LeastSquares, Logistic, Quadratic, as_smooth
from fastfb_jax.linalg.matrices import as_matrix, as_right_side, as_vector, matrix_shape
from fastfb_jax.linalg.tree import Layout, is_complex


class _Problem(Struct):
    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed, given in any form that the constructor takes.

        Their shapes are checked when the problem is solved, so this works on stacked problems too.
        """
        return super().replace(**{name: self._convert(name, value) for name, value in changes.items()})

    def _convert(self, name: str, value: Any) -> Any:
        if value is None or name.startswith("_") or getattr(value, "ndim", 0) > 2:
            return value
        if name in ("P", "A", "G"):
            return _real(name, as_matrix(name, value)) if isinstance(self, QP) else as_matrix(name, value)
        if isinstance(self, QP):
            return as_real_tree(name, value)
        if name in ("f", "g", "h"):
            return (as_smooth if name == "h" else as_proximable)(name, value)
        if name == "resolvent":
            return _as_resolvent(value)
        return Opaque(value) if callable(value) else as_number_tree(name, value, real=name != "b")


def _as_resolvent(resolvent: Any) -> Opaque | Function | None:
    if isinstance(resolvent, Function) or (isinstance(resolvent, type) and issubclass(resolvent, Function)):
        return as_proximable("resolvent", resolvent)
    if resolvent is not None and not callable(resolvent):
        raise TypeError(f"resolvent must be a function of (z, step), but is a {type(resolvent).__name__}.")
    return None if resolvent is None else Opaque(resolvent)


def _as_rows(A: Any, b: Any, g: Any) -> tuple[PyTree | None, PyTree | None, Function | None]:
    """The parts of the term g(Ax − b)."""
    if A is None:
        if b is not None or g is not None:
            raise ValueError(f"{'b' if g is None else 'g'} was given without A.")
        return None, None, None
    A = as_matrix("A", A)
    return (
        A,
        None if b is None else as_right_side("b", b, "A", A),
        None if g is None else as_proximable("g", g),
    )


def has_complex_data(data: PyTree) -> bool:
    """What a user's function holds does not count, since it may still return real numbers."""
    return any(map(is_complex, jax.tree.leaves(data, is_leaf=lambda node: isinstance(node, Opaque))))


def _real(name: str, matrix: PyTree) -> PyTree:
    if has_complex_data(matrix):
        raise TypeError(f"{name} must hold real numbers in a QP. For complex ones, use a Composite.")
    return matrix


class Inclusion(_Problem):
    """Find z with 0 ∈ M(z) + C(z) + Aᵀ∂g(Az − b), for a maximally monotone M and a monotone, Lipschitz C.

    With a set as `resolvent`, this is a variational inequality. In a game, C stacks each player's gradient
    of their own cost, and `A` holds the constraints that they share, whose common prices are the `dual`.
    The functions may close over arrays, and derivatives reach them.

    Args:
        resolvent: `resolvent(z, step)` is (I + step·M)⁻¹ z. A `Function` stands for its subdifferential,
            and `None` for zero.
        forward: `forward(z)` is C(z). `None` is zero.
        beta: Declares that C is cocoercive, with this constant.
        lipschitz: In place of `beta`, C's Lipschitz constant. With neither, the solver finds its own steps.
        A: A matrix, in any form that `Composite` takes.
        b: A scalar, or shaped like Az. The default is zero.
        g: A function with a prox. Without it the constraint is Az = b, and `Box(None, 0)` gives Az ≤ b.

    Example:
        >>> problem = fb.Inclusion(lambda z, step: jnp.maximum(z, 0), lambda z: z - jnp.array([-1.0, 2.0]))
        >>> print(fb.solve(problem, jnp.zeros(2)).x.round(6))
        [0. 2.]
    """

    resolvent: Opaque | Function | None
    forward: Opaque | None
    beta: Scalar | None
    lipschitz: Scalar | None
    # Pickles of format 1 lack these.
    A: PyTree | None = None
    b: PyTree | None = None
    g: Function | None = None

    def __init__(
        self,
        resolvent: Callable[[PyTree, Scalar], PyTree] | Function | None,
        forward: Callable[[PyTree], PyTree] | None = None,
        *,
        beta: Scalar | None = None,
        lipschitz: Scalar | None = None,
        A: Any = None,
        b: Any = None,
        g: Any = None,
    ) -> None:
        self.resolvent = _as_resolvent(resolvent)
        if forward is not None and not callable(forward):
            raise TypeError(f"forward must be a function of z, but is a {type(forward).__name__}.")
        if resolvent is None and forward is None and A is None:
            raise TypeError("resolvent must be a function of (z, step), unless forward or A is given.")
        if beta is not None and lipschitz is not None:
            raise ValueError(
                "Give beta for a cocoercive forward map or lipschitz for a monotone one, not both."
            )
        self.forward = None if forward is None else Opaque(forward)
        self.beta = None if beta is None else as_scalar("beta", beta, lambda v: v > 0, "positive")
        self.lipschitz = as_positive("lipschitz", lipschitz)
        self.A, self.b, self.g = _as_rows(A, b, g)


class Composite(_Problem):
    """Minimise f(x) + h(x) + g(Ax − b) over a pytree x. Without `g`, the constraint is Ax = b.

    Args:
        f: A function with a prox, such as `L1` or `Box`.
        h: A differentiable function, such as `LeastSquares` or `Smooth`.
        A: A dense or sparse matrix, a linear function, or a pytree with one matrix for each block of
            the variable, which means Σ Aᵢxᵢ.
        b: A scalar, or shaped like Ax. The default is zero.
        g: A function with a prox. A set gives the constraint Ax − b ∈ set.

    Example:
        >>> fit = fb.LeastSquares(jnp.eye(2), jnp.array([2.0, 0.0]))
        >>> print(fb.solve(fb.Composite(fb.L1(), fit, A=[1, 1], b=1)).x.round(6))
        [1. 0.]
    """

    f: Function | None
    h: Function | None
    A: PyTree | None
    b: PyTree | None
    g: Function | None

    def __init__(self, f: Any = None, h: Any = None, *, A: Any = None, b: Any = None, g: Any = None) -> None:
        self.A, self.b, self.g = _as_rows(A, b, g)
        if f is None and h is None and A is None:
            raise ValueError("A Composite needs at least one of f, h and A.")
        self.f = None if f is None else as_proximable("f", f)
        self.h = None if h is None else as_smooth("h", h)
        shape = None if A is None else matrix_shape(self.A)
        variable = self.h._variable() if isinstance(self.h, LeastSquares | Logistic | Quadratic) else None
        if shape and variable is not None and (size := Layout.of(variable).as_kind(False).size) != shape[1]:
            raise ValueError(f"A has {shape[1]} columns, but h acts on {size} variables.")


class QP(_Problem):
    """Minimise ½xᵀPx + qᵀx + offset subject to Ax = b, h_lower ≤ Gx ≤ h and lb ≤ x ≤ ub.

    Matrices are dense, sparse or linear functions. Bounds may be scalar or infinite. The solution's
    `dual` lists the rows of `A`, then those of `G`: positive at `h`, negative at `h_lower`.

    Args:
        P: A matrix whose symmetric part is positive semidefinite; `None` for a linear program.
        q: The linear term, a vector.

    Example:
        >>> solution = fb.solve(fb.QP(jnp.eye(2), [-1, -2], A=[1, 1], b=1))
        >>> print(abs(solution.x.round(6)), solution.dual.round(6))
        [0. 1.] [1.]
    """

    P: PyTree | None
    q: Any
    A: PyTree | None
    b: Any
    G: PyTree | None
    h: Any
    h_lower: Any
    lb: Any
    ub: Any
    offset: Scalar
    # Set for a file that maximises: the data are negated, and the objective is reported with its own sign.
    _maximise: bool = static()

    def __init__(
        self,
        P: Any,
        q: Any,
        *,
        A: Any = None,
        b: Any = None,
        G: Any = None,
        h: Any = None,
        h_lower: Any = None,
        lb: Any = None,
        ub: Any = None,
        offset: Scalar = 0,
    ) -> None:
        self.P = None if P is None else _real("P", as_matrix("P", P))
        shape = None if P is None else matrix_shape(self.P)
        if shape and shape[0] != shape[1]:
            raise ValueError(f"P must be square, but has shape {np.shape(P)}.")
        self.q = as_vector("q", as_real("q", q), shape and shape[0], "one entry for each column of P")
        if np.ndim(self.q) == 0 and not shape:
            raise ValueError("q must be a vector, whose length is the number of variables.")
        size = shape[0] if shape else len(self.q)
        if size == 0:
            raise ValueError("q is empty, but a problem needs at least one variable.")
        self.A, self.b = _constraint("A", A, size, b=b)
        self.G, self.h, self.h_lower = _constraint("G", G, size, h=h, h_lower=h_lower)
        self.lb = (
            None if lb is None else as_vector("lb", as_real("lb", lb), size, "one entry for each variable")
        )
        self.ub = (
            None if ub is None else as_vector("ub", as_real("ub", ub), size, "one entry for each variable")
        )
        self.offset = as_scalar("offset", offset, lambda _: True, "a number")
        self._maximise = False

    def elastic(self, weight: Any) -> "QP":
        """The QP whose rows of `A` and `G` may be violated, at the cost of `weight` for each unit.

        It has a feasible point whatever the data are, so a layer keeps its gradient during training. If each
        weight exceeds its row's multiplier, the solution is that of this QP. `lb` and `ub` stay hard.

        Args:
            weight: A non-negative scalar, or one for each row of `A` and then of `G`. An infinite one keeps
                its row hard.

        Example:
            >>> crossed = fb.QP(jnp.eye(1), jnp.zeros(1), G=[[1.0], [-1.0]], h=[1.0, -2.0])
            >>> print(fb.solve(crossed.elastic(jnp.array([10.0, 20.0]))).x.round(6))
            [2.]
        """
        heights = [(0, 0) if matrix is None else matrix_shape(matrix) for matrix in (self.A, self.G)]
        rows = None if None in heights else sum(shape[0] for shape in heights if shape)
        weight = as_vector("weight", as_weight("weight", weight), rows, "one entry for each row of A and G")
        problem = object.__new__(ElasticQP)
        vars(problem).update(vars(self), weight=weight)
        return problem


class ElasticQP(QP):
    """What `QP.elastic` returns. One more field in `QP` itself would break stored exports."""

    weight: Any

    def __init__(self) -> None:
        raise TypeError("Make one with QP(...).elastic(weight).")


def _constraint(name: str, matrix: Any, size: int, **sides: Any) -> tuple[Any, ...]:
    """Check a constraint matrix together with its right-hand sides."""
    given = [side for side, vector in sides.items() if vector is not None]
    if matrix is None:
        if given:
            raise ValueError(f"{given[0]} was given without {name}.")
        return (None,) * (1 + len(sides))
    matrix = _real(name, as_matrix(name, matrix))
    shape = matrix_shape(matrix)
    if shape == (1, 0):
        matrix, shape = matrix.reshape(0, size), (0, size)
    if shape and shape[1] != size:
        raise ValueError(f"{name} must have {size} columns, one for each variable, but has shape {shape}.")
    if not given and not (shape and shape[0] == 0):
        raise ValueError(f"{name} was given without {' or '.join(sides)}.")
    return matrix, *(
        None if v is None else _real(side, as_right_side(side, v, name, matrix)) for side, v in sides.items()
    )


Problem = Inclusion | Composite | QP
