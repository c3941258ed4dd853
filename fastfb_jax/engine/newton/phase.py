"""The course of one Newton attempt. `lagrangian` has the equations.

The first few are full active-set steps, which land on the solution if they guess its active set. They can
cycle, so the rest start again from the best point and run the proximal method of multipliers, which cannot:
Newton steps with a line search, and a new centre and a larger penalty whenever a subproblem is solved.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops, settings
from fastfb_jax.base.fusion import fuse
from fastfb_jax.base.struct import PyTree
from fastfb_jax.engine.newton import system
from fastfb_jax.engine.newton.lagrangian import Lagrangian
from fastfb_jax.engine.restarts import revised_weight
from fastfb_jax.engine.state import Checked, SolverData
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.kkt.choice import choose_solver
from fastfb_jax.linalg.kkt.solver import KKTSolver, Usage
from fastfb_jax.linalg.kkt.system import KKTSystem, Weights
from fastfb_jax.linalg.operators import seldom_used
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.linalg.rotations import Rotations
from fastfb_jax.problems.point import Point


class NewtonState(NamedTuple):
    taken: jax.Array  # steps in this attempt
    updated: jax.Array  # whether the last step ended in a multiplier update
    regularisation: jax.Array  # the inverse of the penalty, in units of the steps
    primal_weight: jax.Array
    x: jax.Array
    centre: Point
    factor: PyTree
    weights: jax.Array | None  # of that factor, where they are diagonal and determine it


class Shared(NamedTuple):
    """The work that all steps share. With a general h there is none, and a rotation of x leaves little."""

    system: KKTSystem | None
    solver: KKTSolver | None

    @classmethod
    def of(cls, data: SolverData, usage: Usage = Usage.NEWTON) -> "Shared":
        form = data.form
        if not form.structure.quadratic:
            return cls(None, None)
        kkt = system.kkt_system_at(form, form.q)
        return cls(kkt, _setup(data, kkt.rotated(form.rotations()), usage) if form.f.separable else None)

    def at(self, data: SolverData, x: jax.Array, rotations: Rotations) -> tuple[KKTSystem, KKTSolver]:
        """The rotated system, and its solver."""
        kkt = (self.system or system.kkt_system_at(data.form, x)).rotated(rotations)
        return kkt, self.solver or _setup(data, kkt, Usage.NEWTON)


def _setup(data: SolverData, kkt: KKTSystem, usage: Usage) -> KKTSolver:
    reference = Weights(*data.form.split(data.scales.units**-2))
    return choose_solver(kkt, usage if data.form.separable else Usage.ONCE).solver.setup(kkt, reference)


def start(data: SolverData, shared: Shared, point: Point) -> NewtonState:
    """The first step fills in the values."""
    form, zero = data.form, jnp.zeros((), data.form.dtype)
    blank = Weights(jnp.zeros_like(point.x), jnp.zeros_like(point.u))

    def factor() -> PyTree:
        rotations = form.rotations() if form.separable else form.prox_jacobian(point.primal, point.primal)[0]
        kkt, solver = shared.at(data, point.x, rotations)
        return solver.factor(kkt, blank)

    return NewtonState(
        taken=jnp.int32(0),
        updated=jnp.asarray(False),
        regularisation=zero,
        primal_weight=zero,
        x=blank.x,
        centre=point,
        factor=loops.zeros_like_result(factor),
        weights=jnp.zeros_like(point.primal) if form.structure.quadratic and form.separable else None,
    )


def step(
    data: SolverData,
    shared: Shared,
    state: NewtonState,
    best: Checked,
    first_weight: jax.Array,
    difference: Point,
) -> tuple[NewtonState, Point, Point]:
    """The next state, its trial point, and the difference of the last two centres."""
    form, active_set = data.form, state.taken < settings.ACTIVE_SET_STEPS
    least = settings.ACTIVE_SET_REGULARISATION(form.dtype)
    fresh = (state.taken == 0) | (state.taken == settings.ACTIVE_SET_STEPS)
    regularisation = jnp.where(fresh, settings.FIRST_REGULARISATION, state.regularisation)
    regularisation, weight = (
        jnp.where(active_set, least, regularisation),
        jnp.where(fresh, first_weight, state.primal_weight),
    )
    # An active-set step reads J at unit steps, where it does not depend on the huge penalty.
    shrink, delta = jnp.where(active_set, 1, regularisation), jnp.where(active_set, regularisation, 1)
    fresh, damped, regularisation, weight, shrink, delta, taken = fuse(
        (fresh, ~active_set, regularisation, weight, shrink, delta, state.taken + 1)
    )
    x, centre = loops.select(fresh, (best.point.x, best.point), (state.x, state.centre))
    steps = data.scales.steps(weight)
    lagrangian = Lagrangian.at(
        form, centre, form.image(x), shrink * steps, regularisation / steps, delta, least**2 * shrink
    )

    kkt, solver = shared.at(data, x, lagrangian.rotations)
    # Once the active set is right, a further step only removes rounding, and the old factor will do.
    stale = (state.taken == 0) | (best.residuals.total > data.tol) | (not form.separable)
    diagonal = None
    if state.weights is not None:
        diagonal = lagrangian.hessian + lagrangian.proximal
        stale &= tree.largest(diagonal - state.weights) != 0
    factor = loops.when(stale, lambda _: solver.factor(kkt, lagrangian.weights), state.factor)
    target = lagrangian.target(kkt, solver, factor)

    state = state._replace(
        taken=taken, regularisation=regularisation, primal_weight=weight, factor=None, weights=None
    )
    moved = state._replace(x=target.x, centre=target)
    moved, difference = loops.when(
        damped,
        lambda _: _descend(
            data, state._replace(x=x, centre=centre), lagrangian, target, first_weight, difference
        ),
        (moved, difference),
    )
    trial = form.certified(target.primal + steps * target.multipliers, steps)
    return moved._replace(factor=factor, weights=diagonal), trial, difference


def _descend(
    data: SolverData,
    state: NewtonState,
    lagrangian: Lagrangian,
    target: Point,
    first_weight: jax.Array,
    last_difference: Point,
) -> tuple[NewtonState, Point]:
    """Move toward the target, and make it the centre if it solves the subproblem."""
    form, (length, solved) = data.form, seldom_used(lagrangian).line_search(target.x - state.x)
    difference, units = tree.subtract(target, state.centre), data.scales.units
    primal, dual = tally(
        sums=[(difference.x / form.split(units)[0]) ** 2, (difference.multipliers * units) ** 2]
    )
    guesses = first_weight, first_weight
    weight = revised_weight(state.primal_weight, primal, dual, guesses, settings.NEWTON_WEIGHT_CHANGE)
    decayed = settings.REGULARISATION_DECAY * state.regularisation
    decayed = jnp.maximum(decayed, settings.LEAST_REGULARISATION(form.dtype))
    # A step that rounding has spoiled is no descent. It would only be repeated, so it uses up the budget.
    stuck = ~solved & (length < 2 * settings.SHORTEST_STEP)
    state = state._replace(
        taken=jnp.where(stuck, max(settings.NEWTON_BUDGET), state.taken),
        updated=solved,
        regularisation=jnp.where(solved, decayed, state.regularisation),
        primal_weight=jnp.where(solved, weight, state.primal_weight),
    )
    state = fuse(state, scalars_only=True)
    x = state.x + length * (target.x - state.x)
    x, centre, difference = fuse(
        loops.select(state.updated, (target.x, target, difference), (x, state.centre, last_difference))
    )
    return state._replace(x=x, centre=centre), difference
