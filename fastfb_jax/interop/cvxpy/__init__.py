"""The public face of the CVXPY interface, which can be imported without CVXPY."""

import functools
from collections.abc import Sequence
from typing import Any

from fastfb_jax.base.checks import as_switch
from fastfb_jax.interop.cvxpy.layer import Layer, check_options


def _require_cvxpy(name: str) -> None:
    try:
        import cvxpy  # noqa: F401
    except ImportError as error:
        raise ImportError(f'{name} needs CVXPY: pip install "fastfb-jax[cvxpy]"') from error


def cvxpy_layer(problem: Any, parameters: Sequence[Any], variables: Sequence[Any], **options: Any) -> Layer:
    """A JAX function from the values of a CVXPY problem's parameters to a tuple of its variables' values.

    CVXPY runs once, here. The function is pure JAX, so it works under `jit`, `vmap`, `jax.export` and every
    derivative. Its `solve` method adds the duals, the objective and the status. Needs the extra `cvxpy`.

    Args:
        problem: A `cvxpy.Problem` that follows the DPP rules, as a convex or as a geometric program.
        parameters: All of its parameters, in the order of the function's arguments.
        variables: The variables to return. A constraint's `dual_variables` may be among them.
        **options: Those of `solve`, and `gp`. With `gp=True` the problem is read as log-log convex, and with
            `False` as convex. By default it is read as convex if it can be.

    Raises:
        ValueError: If the problem is not DPP, or a parameter or a variable does not belong to it.

    Example:
        >>> import cvxpy as cp
        >>> x, target = cp.Variable(2), cp.Parameter(2)
        >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [cp.sum(x) == 1])
        >>> layer = fb.cvxpy_layer(problem, [target], [x])
        >>> print(layer(jnp.array([2.0, 0.0]))[0].round(6))
        [ 1.5 -0.5]
    """
    _require_cvxpy("cvxpy_layer")
    from fastfb_jax.interop.cvxpy.canonical import canonicalise

    gp = as_switch("gp", options.pop("gp", None))
    check_options(options)
    return Layer(canonicalise(problem, parameters, variables, gp), options)


class CvxpySolver:
    """A solver for CVXPY: `problem.solve(solver=fb.CvxpySolver())`. Needs the extra `cvxpy`.

    It takes LPs, QPs, and second-order, semidefinite, exponential and power cones, and works in float64.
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
    _require_cvxpy("CvxpySolver")
    from fastfb_jax.interop.cvxpy.solver import ConicInterface

    return type(cls.__name__, (cls, ConicInterface), {"_given_class": cls, "__module__": cls.__module__})
