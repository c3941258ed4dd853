"""The course of one Newton attempt. `lagrangian` has the equations.

The first few are full active-set steps, which land on the solution if they guess its active set. They can
cycle, so the rest start again from the best point and run the proximal method of multipliers, which cannot:
Newton steps with a line search, and a new centre and a larger penalty whenever a subproblem is solved. Once
the tolerance is met, active-set steps go on for as long as they gain.

A full step is followed by a simplified one with the same factor, which removes the regularisation's error.
The ratio of their lengths shows how much error is left.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops, settings
from fastfb_jax.base.fusion import fuse
from fastfb_jax.engine.newton import system
from fastfb_jax.engine.newton.lagrangian import Lagrangian
from fastfb_jax.engine.restarts import revised_weight
from fastfb_jax.engine.state import Checked, SolverData
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.guards import nonzero
from fastfb_jax.linalg.kkt.choice import choose_solver
from fastfb_jax.linalg.kkt.solver import KKTSolver, Usage
from fastfb_jax.linalg.kkt.system import KKTSystem, Weights
from fastfb_jax.linalg.operators import seldom_used
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.linalg.rotations import Rotations
from fastfb_jax.problems.point import Point

# The system's condition number is 1/regularisation². A line search needs a more accurate step than a guess.
ACTIVE_SET_REGULARISATION = settings.ByPrecision(1e-8, 1e-3)
LEAST_REGULARISATION = settings.ByPrecision(1e-6, 3e-3)
# The regularisation of the first augmented Lagrangian, and its factor at each multiplier update.
FIRST_REGULARISATION = 1e-2
REGULARISATION_DECAY = 0.2
NEWTON_WEIGHT_CHANGE = 4


class NewtonState(NamedTuple):
    taken: jax.Array  # steps in this attempt
    updated: jax.Array  # whether the last step ended in a multiplier update
    regularisation: jax.Array  # the inverse of the penalty, in units of the steps
    primal_weight: jax.Array
    x: jax.Array
    centre: Point
    trial: Point  # the last step's target, with exact subgradients
    error: jax.Array  # an estimate of the relative error in its x
    kinks: jax.Array  # that the last step passed
    difference: Point  # of the last two centres, or of the last chunk


class Shared(NamedTuple):
    """The work that all steps share. With a general h there is none, and a rotation of x leaves little."""

    system: KKTSystem | None
    solver: KKTSolver | None

    @classmethod
    def of(cls, data: SolverData) -> "Shared":
        form = data.form
        if not form.structure.quadratic:
            return cls(None, None)
        kkt = system.kkt_system_at(form, form.q)
        return cls(kkt, _setup(data, kkt.rotated(form.rotations())) if form.f.separable else None)

    def at(self, data: SolverData, x: jax.Array, rotations: Rotations) -> tuple[KKTSystem, KKTSolver]:
        """The rotated system, and its solver."""
        kkt = (self.system or system.kkt_system_at(data.form, x)).rotated(rotations)
        return kkt, self.solver or _setup(data, kkt)


def _setup(data: SolverData, kkt: KKTSystem) -> KKTSolver:
    reference = Weights(*data.form.split(data.scales.units**-2))
    return choose_solver(kkt, Usage.ONCE).solver.setup(kkt, reference)


def start(point: Point, difference: Point) -> NewtonState:
    """The first step fills in the other values."""
    zero = jnp.zeros((), point.values.dtype)
    return NewtonState(
        taken=jnp.int32(0),
        updated=jnp.asarray(False),
        regularisation=zero,
        primal_weight=zero,
        x=jnp.zeros_like(point.x),
        centre=point,
        trial=point,
        error=zero + jnp.inf,
        kinks=zero + jnp.inf,
        difference=difference,
    )


def step(
    data: SolverData,
    shared: Shared,
    state: NewtonState,
    best: Checked,
    first_weight: jax.Array,
    may_damp: bool,
) -> NewtonState:
    """One factorisation. Without `may_damp`, the attempt must end with its active-set steps."""
    form, finishing = data.form, best.residuals.total <= data.tol
    damped = may_damp and (state.taken >= settings.ACTIVE_SET_STEPS) & ~finishing
    least = ACTIVE_SET_REGULARISATION(form.dtype)
    fresh = (state.taken == 0) | (state.taken == settings.ACTIVE_SET_STEPS) | finishing
    regularisation = jnp.where(fresh, FIRST_REGULARISATION, state.regularisation)
    regularisation = jnp.where(damped, regularisation, least)
    weight = jnp.where(fresh, first_weight, state.primal_weight)
    # An active-set step reads J at unit steps, where it does not depend on the huge penalty.
    shrink, delta = jnp.where(damped, regularisation, 1), jnp.where(damped, 1, regularisation)
    fresh, damped, regularisation, weight, shrink, delta, taken = fuse(
        (fresh, damped, regularisation, weight, shrink, delta, state.taken + 1)
    )
    x, centre = loops.select(fresh, (best.point.x, best.point), (state.x, state.centre))
    steps = data.scales.steps(weight)
    steps, prox_steps, proximal = fuse((steps, shrink * steps, regularisation / steps))
    start = form.point(form.image(x), centre.multipliers)

    def linearised(point: Point) -> Lagrangian:
        around = loops.select(damped, centre, point)
        return Lagrangian.at(form, around, point.primal, prox_steps, proximal, delta, least**2 * shrink)

    first = linearised(start)
    kkt, solver = shared.at(data, x, first.rotations)
    factor = solver.factor(kkt, first.weights)

    def solve(carry: tuple[Point, Point, jax.Array]) -> tuple[Point, Point, jax.Array]:
        now = linearised(carry[1])
        simplified = now.replace(hessian=first.hessian, rotations=first.rotations)
        return carry[1], simplified.target(kkt, solver, factor), first.kinks_passed(now)

    target, refined, kinks = loops.repeat(solve, (start, start, jnp.zeros_like(steps)), 2)
    lengths = refined.x, refined.x - target.x, target.x - x
    kinks, size, second, one = tally(
        sums=[kinks], peaks=[v / form.split(data.scales.units)[0] for v in lengths]
    )
    # The second step counts only if the first left every entry on its piece, and if it is the shorter.
    contracts = jnp.logical_not(damped) & (kinks == 0) & (second <= one)
    error = jnp.where(contracts, second**2 / nonzero(one * size), jnp.inf)
    # A prox rounds a solution least under steps that make x and the multipliers equally large.
    near = contracts & (best.residuals.total < settings.NEAR_SOLUTION)
    balanced = jnp.where(near, best.residuals.size_ratio(data.scales), weight)
    contracts, error, balanced = fuse((contracts, error, balanced))
    target, steps = loops.select(contracts, refined, target), data.scales.steps(balanced)
    state = state._replace(
        taken=taken,
        regularisation=regularisation,
        primal_weight=weight,
        x=target.x,
        centre=target,
        trial=form.certified(target.primal + steps * target.multipliers, steps),
        error=error,
        kinks=kinks,
    )
    if not may_damp:
        return state
    return loops.when(damped, lambda state: _descend(data, state, first, first_weight), state)


def _descend(
    data: SolverData, state: NewtonState, lagrangian: Lagrangian, first_weight: jax.Array
) -> NewtonState:
    """Unless the full step to `state` solves the subproblem, shorten it and keep the old centre."""
    form, target, x, centre = data.form, state.centre, lagrangian.x, lagrangian.centre
    length, solved = seldom_used(lagrangian).line_search(target.x - x)
    difference, units = tree.subtract(target, centre), data.scales.units
    primal, dual = tally(
        sums=[(difference.x / form.split(units)[0]) ** 2, (difference.multipliers * units) ** 2]
    )
    guesses = first_weight, first_weight
    weight = revised_weight(state.primal_weight, primal, dual, guesses, NEWTON_WEIGHT_CHANGE)
    decayed = REGULARISATION_DECAY * state.regularisation
    decayed = jnp.maximum(decayed, LEAST_REGULARISATION(form.dtype))
    # A step that rounding has spoiled is no descent. It would only be repeated, so it uses up the budget.
    stuck = ~solved & (length < 2 * settings.SHORTEST_STEP)
    state = state._replace(
        taken=jnp.where(stuck, max(settings.NEWTON_BUDGET), state.taken),
        updated=solved,
        regularisation=jnp.where(solved, decayed, state.regularisation),
        primal_weight=jnp.where(solved, weight, state.primal_weight),
    )
    state = fuse(state, scalars_only=True)
    shortened = x + length * (target.x - x), centre, state.difference
    x, centre, difference = fuse(loops.select(state.updated, (target.x, target, difference), shortened))
    return state._replace(x=x, centre=centre, difference=difference)
