"""The factorised splitting: Douglas-Rachford between the proxes and everything linear or quadratic."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base.checks import as_positive
from fastfb_jax.base.struct import PyTree, Scalar
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.linalg.saddle import MAX_NEW_ENTRIES, MAX_ORDER, AnyPencil, Weights, make_pencil
from fastfb_jax.problems.form import Form, Point, Structure
from fastfb_jax.problems.scaling import Scaling
from fastfb_jax.splittings.base import Evaluation, Setup, Split, Splitting, Steps


class Shadow(NamedTuple):
    """The Douglas-Rachford variable, whose proxes are x and u."""

    x: jax.Array
    u: jax.Array


class Centre(NamedTuple):
    """A point near the iterates, with its exact residuals.

    The linear system is solved for the step away from it, so the factor's error vanishes at the solution.
    """

    x: jax.Array
    dual: jax.Array
    slope: jax.Array
    constraint: jax.Array


class ADMMSplit(Split):
    """The resolvent of the Douglas-Rachford operator of f(x) + g(u) and h(x) + [u = Kx − b]."""

    weights: Weights
    steps: Weights  # their reciprocals
    pencil: AnyPencil
    factor: Any
    parameter: jax.Array
    centre: Centre

    @property
    def has_forward(self) -> bool:
        return False

    def forward(self, z: Shadow) -> None:
        return None

    def _proxes(self, z: Shadow) -> Point:
        x, u = self.form.f.prox(z.x, self.steps.x), self.form.g.prox(z.u, self.steps.y)
        return Point(x, self.weights.x * (z.x - x), u, self.weights.y * (z.u - u))

    def backward(self, y: Shadow, force: None) -> Shadow:
        point, centre = self._proxes(y), self.centre
        step_x, step_dual = self.form.structure.saddle().solve(
            lambda v: self.pencil.solve(self.factor, self.parameter, v),
            self.weights,
            self.weights.x * (point.x - centre.x) - point.mu - centre.slope,
            point.u - centre.constraint + self.steps.y * (centre.dual - point.dual),
        )
        return self._lift(Point(centre.x + step_x, point.mu, point.u, centre.dual + step_dual))

    def _coordinates(self, z: Shadow) -> tuple[jax.Array, jax.Array]:
        point = self._proxes(z)
        return point.x, point.dual

    def _lift(self, point: Point) -> Shadow:
        return Shadow(point.x + self.steps.x * point.mu, point.u + self.steps.y * point.dual)

    def _certify(self, evaluation: Evaluation) -> Point:
        return self._proxes(evaluation.z)


def _unit_weights(structure: Structure, scaling: Scaling) -> Weights:
    """The metric at ratio 1. An equality is all but enforced, and a free entry all but left alone."""
    stiffness = 1e3 if structure.dtype == jnp.float64 else 30.0
    rows = jnp.where(structure.pinned, stiffness, jnp.where(structure.loose, 1 / stiffness, 1))
    return Weights(jnp.where(structure.free, 1 / stiffness, 1) / scaling.columns, rows * scaling.rows)


def _pencil_parameter(structure: Structure, ratio: jax.Array) -> jax.Array:
    return 1 / ratio if structure.saddle().wide else ratio


class ADMM(Splitting):
    """Douglas-Rachford splitting, with h and the linear map in one factorised resolvent.

    It needs h to be absent, `LeastSquares` or `Quadratic`. There is no forward part, so no step is too
    long. It is the default of `solve` for small problems. It is refused if the factor has more than
    4,000 rows, or if more than 2²⁴ entries of sparse or matrix-free maps have to be made dense.

    Args:
        penalty: The inverse of the step. The default follows the data, and `solve` adapts it.
    """

    penalty: Scalar | None

    def __init__(self, *, penalty: Scalar | None = None) -> None:
        self.penalty = as_positive("penalty", penalty)

    def _check(self, form: Form) -> None:
        if not form.structure.quadratic:
            raise ValueError(
                "ADMM does not apply: it needs the resolvent of the smooth part, which it has only for "
                "LeastSquares and Quadratic. Use PrimalDual or ForwardBackward."
            )
        saddle = form.structure.saddle()
        if not saddle.fits:
            gigabytes = (4 * saddle.order**2 + 2 * saddle.new_entries) * form.dtype.itemsize / 1e9
            raise ValueError(
                f"ADMM would need about {gigabytes:.1f} GB of memory to factorise a dense matrix with "
                f"{saddle.order} rows, after making {saddle.new_entries} entries dense. Its limits are "
                f"{MAX_ORDER} and {MAX_NEW_ENTRIES}. Use PrimalDual, which is matrix-free."
            )

    def _has_forward(self, form: Form) -> bool:
        return False

    def _ratio(self, steps: Steps) -> jax.Array:
        return steps.ratio if self.penalty is None else jnp.asarray(self.penalty, steps.ratio.dtype)

    def _plain_ratio(self, scaling: Scaling) -> jax.Array:
        return jnp.where(scaling.curvature > 0, scaling.curvature, 1)

    def _setup(self, structure: Structure, scaling: Scaling, reused: bool) -> Setup:
        saddle = structure.saddle()
        weighted = saddle.weighted_part(_unit_weights(structure, scaling))
        typical = _pencil_parameter(structure, self._plain_ratio(scaling))
        return Setup(scaling, extra=make_pencil(saddle.fixed_part(), weighted, typical, reused))

    def _factor(self, structure: Structure, setup: Setup, steps: Steps) -> PyTree:
        return setup.extra.factor(_pencil_parameter(structure, self._ratio(steps)))

    def _bind(
        self, form: Form, setup: Setup, steps: Steps, limit: Scalar, factor: PyTree, near: Point
    ) -> Split:
        ratio = self._ratio(steps)
        weights = tree.combine((ratio, _unit_weights(form.structure, setup.scaling)))
        slope = form.gradient(near.x) + form.K.adjoint(near.dual)
        centre = Centre(near.x, near.dual, slope, form.constraint(near.x))
        reciprocals = Weights(1 / weights.x, 1 / weights.y)
        return ADMMSplit(
            form, weights, reciprocals, setup.extra, factor, _pencil_parameter(form.structure, ratio), centre
        )

    def _movement(self, form: Form, setup: Setup, change: Point) -> tuple[jax.Array, jax.Array]:
        weights = _unit_weights(form.structure, setup.scaling)
        on_x = tally(sums=[change.x**2 * weights.x, change.mu**2 / weights.x])
        on_u = tally(sums=[change.u**2 * weights.y, change.dual**2 / weights.y])
        return jnp.sqrt(on_x[0] + on_u[0]), jnp.sqrt(on_x[1] + on_u[1])
