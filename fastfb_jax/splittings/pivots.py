"""The dual active-set method of Goldfarb and Idnani (1983), with bounded multipliers, for

    minimise ½xᵀHx + qᵀx + Σᵢ φᵢ(zᵢ),    z = (x, Kx − b),    φ piecewise linear.

Each entry of z is a row, of about unit length. x always minimises the Lagrangian, and the multipliers y stay
among the slopes of φ. An active row lies at a kink. A row whose y is no subgradient at its z enters: its y
changes while the active rows stay where they are, until

- it arrives at its kink, and becomes active;
- its y arrives at the next slope, as where an elastic row is worth violating;
- the y of an active row does so, which drops that row; or
- it turns out to depend on the active rows, which then forbid it to move.

The dual objective rises with each pivot, so they are finitely many. The first force is the residual of the
start, which comes in from 0 to 1. That corrects all the rounding of earlier pivots.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from fastfb_jax.base import loops, settings
from fastfb_jax.base.fusion import fuse
from fastfb_jax.compat import native
from fastfb_jax.linalg.basis import NONE, Basis, Direction, Update, argmax, positions
from fastfb_jax.linalg.indexing import take
from fastfb_jax.linalg.products import dot
from fastfb_jax.problems.pieces import Pieces
from fastfb_jax.problems.point import join

# The slot of a row that depends on the active ones, and is met but for rounding.
SKIPPED = -2
# A smaller violation, in roundings of x, is noise. Pivots on it could cycle.
_NOISE_ROUNDINGS = 8
# It makes the largest pivot win among multipliers that are at their limits.
_TIE = settings.ByPrecision(1e-100, 1e-30)


class Subproblem(NamedTuple):
    H: jax.Array
    shift: jax.Array  # of its diagonal
    K: jax.Array
    b: jax.Array
    pieces: Pieces
    weights: jax.Array  # the inverse lengths of the rows
    angle: jax.Array  # a row that is nearer than this to the span of the active ones depends on them

    def image(self, x: jax.Array) -> jax.Array:
        return join(x, dot(self.K, x) - self.b)

    def row(self, index: jax.Array) -> jax.Array:
        size = len(self.H)
        unit = (positions(size) == index).astype(self.H.dtype)
        return (
            jnp.where(index < size, unit, take(self.K, jnp.maximum(index - size, 0))) if self.b.size else unit
        )


class ActiveSet(NamedTuple):
    """All that one subproblem hands to the next."""

    basis: Basis
    y: jax.Array  # for each row
    kinks: jax.Array  # for each slot


class Entering(NamedTuple):
    row: jax.Array  # `NONE` for the residual of the start
    sign: jax.Array  # of the change in its y
    excess: jax.Array  # its distance from the kink
    kink: jax.Array
    y: jax.Array
    least: jax.Array  # the slopes at that kink
    most: jax.Array
    known: jax.Array  # whether its y showed that it belongs to the active set


class Result(NamedTuple):
    x: jax.Array
    active: ActiveSet
    changes: jax.Array  # pivots, but for those that restore a known active set
    blocked: jax.Array  # whether a dependent row is violated by more than rounding
    last: Entering


class _State(NamedTuple):
    x: jax.Array
    basis: Basis
    y: jax.Array  # stale for active rows
    held: jax.Array  # for each slot: y, its two limits and the kink
    entering: Entering
    force: jax.Array
    proceed: jax.Array
    blocked: jax.Array
    pivots: jax.Array
    changes: jax.Array


def solve(
    problem: Subproblem, x: jax.Array, active: ActiveSet, residual: jax.Array, most: jax.Array
) -> Result:
    """From an x that meets the active rows, where the Lagrangian has the gradient `residual`."""
    basis, zero, no = active.basis, jnp.zeros((), x.dtype), jnp.asarray(False)
    slopes = Pieces(*map(basis.by_slot, problem.pieces)).slopes_at(active.kinks)
    start = _State(
        x=x,
        basis=basis._replace(slots=jnp.maximum(basis.slots, NONE)),
        y=active.y,
        held=jnp.stack([basis.by_slot(active.y), *slopes, active.kinks]),
        entering=Entering(jnp.int32(NONE), zero + 1, zero + jnp.inf, zero, zero, zero, zero + 1, no),
        force=residual,
        proceed=~no,
        blocked=no,
        pivots=jnp.int32(0),
        changes=jnp.int32(0),
    )
    step = functools.partial(_pivot, problem, most)
    end = native.as_one_function(loops.while_loop, lambda state: state.proceed, step, start)
    return Result(
        x=end.x,
        active=ActiveSet(end.basis, end.basis.by_row(end.held[0], end.y), end.held[3]),
        changes=end.changes,
        blocked=end.blocked,
        last=end.entering,
    )


def is_independent(direction: Direction, angle: jax.Array) -> jax.Array:
    """The move keeps the active rows, so its cosine with the row bounds the row's angle to their span."""
    return direction.curvature**2 > angle**2 * direction.travel


def _largest(v: jax.Array) -> jax.Array:
    return take(jnp.abs(v), argmax(v))


def _pivot(problem: Subproblem, most: jax.Array, state: _State) -> _State:
    basis, entering, (y, least, greatest, _) = state.basis, state.entering, state.held
    direction = basis.direction(state.force)
    fall = jnp.where(basis.full, direction.coordinates, 0)

    heaviest = argmax(fall)
    weight = jnp.abs(take(fall, heaviest))
    # Rounding tilts a combination of rows in proportion to its weights.
    angle = problem.angle * jnp.maximum(weight, 1)
    independent = is_independent(direction, angle)

    # The ratio test. A row may leave for a dependent one only if that makes it independent.
    squares = lax.cond(
        independent, lambda: loops.varying(0 * fall), lambda: loops.varying(basis.squared_lengths())
    )
    limits = jnp.where(fall > 0, least, greatest)
    rates = jnp.where(fall**2 > angle**2 * squares, fall / (jnp.abs(y - limits) + _TIE(y.dtype)), 0)
    leaving, size = argmax(rates), _largest(state.x)
    to_drop = 1 / jnp.abs(take(rates, leaving))
    to_kink = jnp.where(direction.curvature > 0, entering.excess / direction.curvature, jnp.inf)
    slope = jnp.where(entering.sign > 0, entering.most, entering.least)
    to_slope = jnp.abs(slope - entering.y)
    drops = to_drop < jnp.minimum(to_kink, to_slope)
    passes = ~drops & (to_slope <= to_kink) & (to_slope < jnp.inf)
    adds, stuck = (~drops & ~passes & case for case in (independent, ~independent))
    blocked = stuck & (entering.excess > angle * (size + jnp.abs(entering.kink)))
    # Of rows that conflict by rounding, the heaviest is violated least, so it is the one to skip.
    swaps = stuck & ~blocked & (weight > 2)
    length = jnp.where(drops, to_drop, jnp.where(passes, to_slope, jnp.where(adds, to_kink, 0)))
    moved = jnp.where(passes, slope, entering.y + entering.sign * length)
    k = jnp.where(drops, leaving, jnp.where(swaps, heaviest, basis.free_slot()))
    # The one row whose standing changes.
    row = jnp.where(drops | swaps, take(basis.rows, k), entering.row)
    slot = jnp.where(adds, k, jnp.where(stuck, SKIPPED, NONE))
    value = jnp.where(drops, take(limits, k), jnp.where(swaps, take(y, k), moved))
    changes = state.changes + jnp.int32(drops | (adds & ~entering.known) | (passes & (entering.row >= 0)))
    drops, adds, blocked, length, moved, k, row, slot, value, changes = fuse(
        (drops | swaps, adds, blocked, length, moved, k, row, slot, value, changes)
    )

    x = state.x - length * direction.move
    at_slot = positions(len(y)) == k
    at_row = positions(len(state.y)) == row
    held = jnp.concatenate([jnp.clip(y - length * fall, least, greatest)[None], state.held[1:]])
    new = jnp.stack([moved, entering.least, entering.most, entering.kink])
    held = jnp.where((at_slot & adds)[None], new[:, None], held)
    multipliers, slots = jnp.where(at_row, value, state.y), jnp.where(at_row, slot, basis.slots)
    rows = jnp.where(at_slot & (adds | drops), jnp.where(adds, entering.row, NONE), basis.rows)

    def drop() -> tuple[Update, Entering, jax.Array]:
        rest = entering._replace(y=moved, excess=entering.excess - length * direction.curvature)
        return basis.leaving(problem.H, problem.shift, k), rest, state.force

    def go_on() -> tuple[Update, Entering, jax.Array]:
        a, b, new = basis.entering(direction, k)
        # The slot holds the row itself, whichever way it was pushed.
        new = jnp.where(adds, entering.sign * new, take(basis.T, k))
        chosen = fuse(loops.select(blocked, entering, _choose(problem, x, size, multipliers, slots)))
        update = Update(jnp.where(adds, a, 0), jnp.where(adds, b, 0), new)
        return update, chosen, chosen.sign * problem.row(chosen.row)

    update, chosen, force = lax.cond(drops, lambda: loops.varying(drop()), lambda: loops.varying(go_on()))
    proceed = (drops | (chosen.excess > 0) | chosen.known) & ~blocked & (changes < most)
    proceed, pivots = fuse((proceed & (state.pivots < cycling_limit(len(slots))), state.pivots + 1))
    return _State(
        x=x,
        basis=Basis(basis.updated(update, direction.move, k), rows, slots),
        y=multipliers,
        held=held,
        entering=chosen,
        force=force,
        proceed=proceed,
        blocked=blocked,
        pivots=pivots,
        changes=changes,
    )


def cycling_limit(rows: int) -> int:
    """Only rounding makes a subproblem take more pivots."""
    return 20 * rows


def _choose(problem: Subproblem, x: jax.Array, size: jax.Array, y: jax.Array, slots: jax.Array) -> Entering:
    """A row whose y lies between two slopes, as an equality's does, or else the most violated one."""
    z, (floor, ceiling) = problem.image(x), problem.pieces.points_with(y)
    noise = _NOISE_ROUNDINGS * jnp.finfo(x.dtype).eps * (size + jnp.abs(z))
    excess = jnp.maximum(z - ceiling, floor - z)
    urgency = jnp.where(
        slots == NONE,
        jnp.where(floor == ceiling, jnp.inf, jnp.where(excess > noise, problem.weights * excess, 0)),
        0,
    )
    row = argmax(urgency)
    wanted, z, y = (take(v, row) for v in (urgency, z, y))
    pieces = Pieces(*(take(v, row) for v in problem.pieces))
    floor, ceiling = pieces.points_with(y)
    kink = jnp.where(z > ceiling, ceiling, floor)
    excess = jnp.where(wanted > 0, jnp.abs(z - kink), 0)
    sign = jnp.where(z > ceiling, 1, -1).astype(x.dtype)
    return Entering(row, sign, excess, kink, y, *pieces.slopes_at(kink), known=wanted == jnp.inf)
