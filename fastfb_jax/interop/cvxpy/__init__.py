"""The public face of the CVXPY interface, which can be imported without CVXPY."""

import functools
from typing import Any


class CvxpySolver:
    """A solver for CVXPY: `problem.solve(solver=fb.CvxpySolver())`. Needs the extra `cvxpy`.

    It takes LPs, QPs, and second-order, semidefinite and exponential cones, and always works in float64.
    Further keywords of `problem.solve`, such as `tol` and `max_iter`, are passed to `solve`.

    Example:
        >>> import cvxpy as cp
        >>> x = cp.Variable(2)
        >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [cp.sum(x) == 2])
        >>> print(round(problem.solve(solver=fb.CvxpySolver()), 6), x.value.round(6))
        2.0 [1. 1.]
    """

    def __new__(cls) -> "CvxpySolver":
        given: type = cls
        return super().__new__(cls if "_given_class" in vars(cls) else _with_protocol(given))

    def __reduce__(self) -> tuple[Any, ...]:
        return vars(type(self))["_given_class"], ()


@functools.cache
def _with_protocol(cls: type) -> type[CvxpySolver]:
    """CVXPY wants a subclass of its own solver class, which exists only once CVXPY is imported."""
    try:
        import cvxpy  # noqa: F401
    except ImportError as error:
        raise ImportError('CvxpySolver needs CVXPY: pip install "fastfb-jax[cvxpy]"') from error
    from fastfb_jax.interop.cvxpy.solver import ConicInterface

    return type(cls.__name__, (cls, ConicInterface), {"_given_class": cls, "__module__": cls.__module__})
