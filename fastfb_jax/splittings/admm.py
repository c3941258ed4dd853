"""The factorised splitting: Douglas-Rachford between the proxes and everything linear or quadratic."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base import settings
from fastfb_jax.base.checks import as_positive
from fastfb_jax.base.struct import PyTree, Scalar, static
from fastfb_jax.linalg.guards import first_positive
from fastfb_jax.linalg.kkt.choice import choose_solver
from fastfb_jax.linalg.kkt.solver import Analysis, KKTSolver, Usage
from fastfb_jax.linalg.kkt.system import Weights
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.problems.form import Form, Structure
from fastfb_jax.problems.point import Point, join, split
from fastfb_jax.problems.scaling import Scaling
from fastfb_jax.splittings.base import Evaluation, Setup, Split, Splitting, Steps

# ADMM's weight of an equality, and the inverse of that of a free entry, as in OSQP.
EQUALITY_WEIGHT = settings.ByPrecision(1e3, 30.0)


class DouglasRachfordIterate(NamedTuple):
    """The variable v, whose prox is (x, u)."""

    x: jax.Array
    u: jax.Array


class DouglasRachfordSplit(Split):
    """The Douglas-Rachford operator of F(x, u) and h(x) + [u = Kx − b], in the metric W:

        p = prox_F(v),    x⁺ = argmin h(x) + ½‖(x, Kx − b) − (2p − v)‖²_W,    v⁺ = (x⁺, Kx⁺ − b) + v − p

    The KKT system is solved for the step from a nearby point (x̄, λ̄), so that the factor's error vanishes at
    the solution. That step is the projection of 2p − v − `offset`.
    """

    weights: jax.Array
    steps: jax.Array  # their reciprocals
    primal_weight: jax.Array  # the weights are that multiple of the unit ones
    solver: KKTSolver
    factor: PyTree
    image: jax.Array  # (x̄, Kx̄ − b)
    offset: jax.Array  # image + W⁻¹·(∇h(x̄) + Kᵀλ̄, −λ̄)
    one_array: bool = static()  # whether v is flat, or a `DouglasRachfordIterate`

    has_forward = False

    def forward(self, z: PyTree) -> None:
        return None

    def flat(self, z: PyTree) -> jax.Array:
        return z if self.one_array else join(*z)

    def for_inner_loop(self) -> Split:
        return self.replace(one_array=True)

    def _shaped(self, v: jax.Array) -> PyTree:
        return v if self.one_array else DouglasRachfordIterate(*self.form.split(v))

    def change(self, v: jax.Array) -> jax.Array:
        """v⁺ − v."""
        structure, p = self.form.structure, self.form.prox(v, self.steps)
        weights = _weights(structure, self.weights, self.primal_weight)
        move = self.solver.project(structure.kkt_system(), weights, self.factor, 2 * p - v - self.offset)
        return self.image - p + move

    def backward(self, y: PyTree, force: None) -> PyTree:
        v = self.flat(y)
        return self._shaped(v + self.change(v))

    def point(self, z: PyTree) -> Point:
        v = self.flat(z)
        p = self.form.prox(v, self.steps)
        return self.form.point(p, self.weights * (v - p))

    def coordinates(self, z: PyTree) -> tuple[jax.Array, jax.Array]:
        point = self.point(z)
        return point.x, point.dual

    def lift(self, point: Point) -> PyTree:
        return self._shaped(point.primal + self.steps * point.multipliers)

    def certify(self, evaluation: Evaluation) -> Point:
        return self.point(evaluation.z)


def analyse(structure: Structure, reused: bool = False) -> Analysis:
    return choose_solver(structure.kkt_system(), Usage.SHARED_MULTIPLES if reused else Usage.MULTIPLES)


def unit_weights(structure: Structure, scaling: Scaling) -> jax.Array:
    """The metric at primal weight 1. An equality is all but enforced, and a free entry all but left alone."""
    large = EQUALITY_WEIGHT(structure.dtype)
    rows = jnp.where(structure.equality_rows, large, jnp.where(structure.free_rows, 1 / large, 1))
    return join(jnp.where(structure.free, 1 / large, 1) / scaling.columns, rows * scaling.rows)


def _weights(structure: Structure, weights: jax.Array, multiple: jax.Array | None) -> Weights:
    return Weights(*split(weights, structure.K.shape[1]), multiple)


class ADMM(Splitting):
    """Douglas-Rachford splitting, with h and the linear map in one factorised resolvent.

    It needs h to be absent, `LeastSquares` or `Quadratic`. There is no forward part, so no step is too
    long. It is the default of `solve` for small and for sparse problems. It is refused if no sparse factor
    fits, and a dense one has more than 4,000 rows or needs more than 2²⁴ entries of the maps made dense.

    Args:
        penalty: The inverse of the step. The default follows the data, and `solve` adapts it.
    """

    penalty: Scalar | None

    def __init__(self, *, penalty: Scalar | None = None) -> None:
        self.penalty = as_positive("penalty", penalty)

    def check(self, form: Form) -> None:
        if not form.structure.quadratic:
            raise ValueError(
                "ADMM does not apply: it needs the resolvent of the smooth part, which it has only for "
                "LeastSquares and Quadratic. Use PrimalDual or ForwardBackward."
            )
        refusal = analyse(form.structure).refusal
        if refusal is not None:
            raise ValueError(f"ADMM would need {refusal}. Use PrimalDual, which is matrix-free.")

    def has_forward(self, form: Form) -> bool:
        return False

    def _primal_weight(self, steps: Steps) -> jax.Array:
        adapted = steps.primal_weight
        return adapted if self.penalty is None else jnp.asarray(self.penalty, adapted.dtype)

    def step_cost(self, form: Form) -> float:
        return analyse(form.structure).solve_cost

    def plain_primal_weight(self, scaling: Scaling) -> jax.Array:
        return first_positive(scaling.curvature)

    def setup(self, structure: Structure, scaling: Scaling, reused: bool) -> Setup:
        reference = _weights(structure, unit_weights(structure, scaling), self.plain_primal_weight(scaling))
        return Setup(
            scaling, extra=analyse(structure, reused).solver.setup(structure.kkt_system(), reference)
        )

    def factor(self, structure: Structure, setup: Setup, steps: Steps) -> PyTree:
        multiple = self._primal_weight(steps)
        weights = _weights(structure, multiple * unit_weights(structure, setup.scaling), multiple)
        return setup.extra.factor(structure.kkt_system(), weights)

    def bind(
        self, form: Form, setup: Setup, steps: Steps, limit: Scalar, factor: PyTree, near: Point
    ) -> Split:
        primal_weight = self._primal_weight(steps)
        weights = primal_weight * unit_weights(form.structure, setup.scaling)
        image, gradient = form.image(near.x), form.gradient(near.x) + form.K.adjoint(near.dual)
        return DouglasRachfordSplit(
            form=form,
            weights=weights,
            steps=1 / weights,
            primal_weight=primal_weight,
            solver=setup.extra,
            factor=factor,
            image=image,
            offset=image + join(gradient, -near.dual) / weights,
            one_array=False,
        )

    def movement(self, form: Form, setup: Setup, change: Point) -> tuple[jax.Array, jax.Array]:
        weights = unit_weights(form.structure, setup.scaling)
        primal, dual = tally(sums=[change.primal**2 * weights, change.multipliers**2 / weights])
        return primal, dual
