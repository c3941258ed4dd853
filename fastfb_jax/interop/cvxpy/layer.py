"""A CVXPY problem as a JAX function. Nothing here imports CVXPY; `canonical` supplies the `Program`."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.api.solve import solve
from fastfb_jax.base.checks import as_number, is_traced, require
from fastfb_jax.base.struct import PyTree, Struct
from fastfb_jax.engine.solution import Solution, Status
from fastfb_jax.functions.smooth import Quadratic
from fastfb_jax.interop.cvxpy.affine import Affine, AffineMatrix, Reading
from fastfb_jax.interop.cvxpy.epigraphs import Kept
from fastfb_jax.interop.cvxpy.translation import Cones, translate
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.matrices import is_sparse
from fastfb_jax.linalg.tree import Layout
from fastfb_jax.problems.types import QP, Composite

# A CVXPY parameter may pass its declared sign or bounds by as much as CVXPY itself allows.
DECLARED_SLACK = 1e-10


class Bounds(NamedTuple):
    """Those that a parameter or a variable was declared with."""

    lower: np.ndarray
    upper: np.ndarray

    def hold(self, value: Any) -> Any:
        return (value >= self.lower - DECLARED_SLACK) & (value <= self.upper + DECLARED_SLACK)


class Parameter(NamedTuple):
    name: str
    layout: Layout
    symmetric: bool
    hermitian: bool
    kept: np.ndarray | None  # the entries of a diagonal or sparse one
    bounds: Bounds | None

    def counted(self, value: Any) -> Any:
        """The part of a value that has the declared structure. Only that is checked and used."""
        if self.kept is not None:
            return (np if isinstance(value, np.ndarray) else jnp).where(self.kept, value, 0)
        if self.symmetric or self.hermitian:
            return value / 2 + (value.mT.conj() if self.hermitian else value.mT) / 2
        return value

    def checked(self, value: Any) -> Any:
        value = value.todense() if is_sparse(value) else value
        value = as_number(self.name, value, real=not self.layout.is_complex)
        (shape,), found = self.layout.shapes, np.shape(value)
        if found != shape:
            stacked = len(found) > len(shape) and found[len(found) - len(shape) :] == shape
            hint = " For a batch, use jax.vmap." * stacked
            raise ValueError(f"{self.name} must have shape {shape}, but its value has shape {found}.{hint}")
        known = None if is_traced(value) else self.counted(np.asarray(value))
        require(self.name, known, lambda v: v == v, "a number, and not NaN")
        if self.bounds is not None:
            require(
                self.name, known, self.bounds.hold, "within the sign or the bounds that it was declared with"
            )
        return value

    def array(self, value: Any, dtype: Any) -> jax.Array:
        return self.counted(
            jnp.asarray(value, tree.complex_dtype(dtype) if self.layout.is_complex else dtype)
        )


class Output(NamedTuple):
    reading: Reading
    is_dual: bool
    bounds: Bounds | None


class Program(NamedTuple):
    """The data are affine in the parameters, followed in a geometric program by their logarithms."""

    parameters: list[Parameter]
    cones: Cones
    kept: Kept
    P: AffineMatrix | None
    q: Affine  # with the objective's constant last
    rows: list[tuple[AffineMatrix, Affine]]
    to_dual: Affine
    outputs: list[Output]
    duals: list[Reading | None]
    maximise: bool
    geometric: bool

    def problem(self, *values: Any) -> QP | Composite:
        dtype = tree.common_dtype(values)
        pairs = [(p, p.array(value, dtype)) for p, value in zip(self.parameters, values, strict=True)]
        vectors = [parameter.layout.flatten(value) for parameter, value in pairs]
        vectors += [jnp.log(vector) for vector in vectors if self.geometric]
        q = self.q(vectors, dtype)
        # CVXPY relied on the declared signs, so with another the cone program is not the user's problem.
        for parameter, value in pairs:
            if parameter.bounds is not None:
                q = jnp.where(jnp.all(parameter.bounds.hold(value)), q, jnp.nan)
        objective = Quadratic(None if self.P is None else self.P(vectors, dtype), q[:-1], offset=q[-1])
        return translate(
            self.cones, objective, [(A(vectors, dtype), b(vectors, dtype)) for A, b in self.rows]
        )

    def read(self, solution: Solution) -> "LayerSolution":
        assert solution.objective is not None
        dual = self.to_dual([solution.dual], solution.x.dtype)

        def value(output: Output) -> jax.Array:
            if output.is_dual:
                return output.reading(dual)
            x = jnp.exp(output.reading(solution.x)) if self.geometric else output.reading(solution.x)
            if output.bounds is None:
                return x
            # Rows hold only to the tolerance, but a user may take the root of what is declared non-negative.
            fixed = jax.lax.stop_gradient(x)
            return jnp.clip(fixed, *tree.cast(output.bounds, x.dtype)) + (x - fixed)

        objective = -solution.objective if self.maximise else solution.objective
        return LayerSolution(
            variables=tuple(map(value, self.outputs)),
            duals=tuple(None if reading is None else reading(dual) for reading in self.duals),
            objective=jnp.exp(objective) if self.geometric else objective,
            solution=solution,
        )

    def values(self, solution: Solution) -> tuple[jax.Array, ...]:
        """The caller sees no status, so an instance without an answer must not look like one."""
        failed = solution.status > Status.MAX_ITER
        return tuple(jnp.where(failed, jnp.nan, value) for value in self.read(solution).variables)


class LayerSolution(Struct):
    """The result of `Layer.solve`: a pytree of arrays, whose first three fields have derivatives.

    Attributes:
        variables: The values of the layer's variables.
        duals: For each of `problem.constraints`, what CVXPY's `dual_value` would hold.
        objective: The problem's value, with its own sign.
        solution: The `Solution` of `Layer.problem`, with its residual and certificate.
    """

    variables: tuple[jax.Array, ...]
    duals: tuple[PyTree, ...]
    objective: jax.Array
    solution: Solution

    @property
    def status(self) -> jax.Array:
        """A `Status`, as an integer array."""
        return self.solution.status

    @property
    def success(self) -> jax.Array:
        """Whether `status` is `SOLVED`."""
        return self.solution.success


# What to write for the keywords of cvxpylayers and of its solvers.
_INSTEAD = {
    name: advice
    for advice, names in {
        "Pass them as keywords, such as tol=1e-6 for eps and max_iter=1000 for max_iters.": "solver_args",
        "Write tol.": "eps eps_abs eps_rel",
        "Write max_iter.": "max_iters",
        "Leave it out.": "solver solve_method canon_backend",
        "Write progress=fb.progress_bar(), or call fb.explain.": "verbose",
        "It fixes the layer, so give it to cvxpy_layer.": "gp",
    }.items()
    for name in names.split()
}


def check_options(options: Mapping[str, Any]) -> None:
    for name in sorted(options.keys() - (inspect.signature(solve).parameters.keys() - {"problem"})):
        advice = _INSTEAD.get(name, "")
        raise TypeError(f"A layer takes the options of solve, and {name!r} is not one. {advice}".rstrip())
    if isinstance(options.get("warm_start"), bool):
        raise TypeError(
            "A layer keeps no state. For warm_start, pass an earlier result of layer.solve, or None."
        )


class Layer:
    """What `cvxpy_layer` returns. Each method takes one value for each parameter, in order.

    A call's options replace those of the layer. `warm_start` takes an earlier result of `solve`.
    """

    def __init__(self, program: Program, options: Mapping[str, Any]) -> None:
        self._parameters, self._options = program.parameters, dict(options)
        self._problem, self._read = jax.jit(program.problem), jax.jit(program.read)
        self._values, self._kept = jax.jit(program.values), program.kept

    def __reduce__(self) -> tuple[Any, ...]:
        raise TypeError("A layer cannot be pickled. Build it again, or store it with jax.export.")

    def __deepcopy__(self, memo: Any) -> "Layer":
        return self

    def __call__(self, *values: Any, **options: Any) -> tuple[jax.Array, ...]:
        """The variables' values. They are NaN if the status is neither `SOLVED` nor `MAX_ITER`."""
        return self._values(self._solve(values, options))

    def solve(self, *values: Any, **options: Any) -> LayerSolution:
        """The variables' values, with the duals, the objective and the status."""
        return self._read(self._solve(values, options))

    def problem(self, *values: Any) -> QP | Composite:
        """The canonical problem, for `explain` and `prepare`."""
        if len(values) != len(self._parameters):
            names = "; ".join(parameter.name for parameter in self._parameters) or "none"
            raise TypeError(f"The layer takes one value for each parameter ({names}), but got {len(values)}.")
        return self._problem(*(p.checked(value) for p, value in zip(self._parameters, values, strict=True)))

    def _solve(self, values: Sequence[Any], options: dict[str, Any]) -> Solution:
        check_options(options)
        options = self._options | options
        if isinstance(options.get("warm_start"), LayerSolution):
            options["warm_start"] = options["warm_start"].solution
        start, (columns, rows, shape) = options.get("warm_start"), self._kept
        # A stored one may be for the whole of CVXPY's program.
        if isinstance(start, Solution) and len(rows) < shape[0] and np.shape(start.dual) == shape[:1]:
            options["warm_start"] = start.replace(x=start.x[columns], dual=start.dual[rows])
        return solve(self.problem(*values), **options)
