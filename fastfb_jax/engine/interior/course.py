"""What an interior-point run does next, decided from the scalars of its last step.

Near the solution, Newton steps finish an iterate. If they fail, the iterates go on as if none had been tried.

Without a solution the iterates grow, and their differences usually prove why. Otherwise two auxiliary
problems decide, each of which has a solution whatever the data:

    the nearest ray       the projection of x onto the directions along which the problem goes on without end;
    the least violation   min ‖Kx − b − u‖² over the domains of f and g, whose multipliers are Farkas weights.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base import settings
from fastfb_jax.engine.certificates import Evidence
from fastfb_jax.engine.interior.step import Step
from fastfb_jax.engine.newton import schedule
from fastfb_jax.engine.residuals import Residuals
from fastfb_jax.engine.solution import Status
from fastfb_jax.engine.state import SolverData, first_ending
from fastfb_jax.linalg.guards import first_positive

SOLUTION, LEAST_VIOLATION, NEAREST_RAY = range(3)

# ε at first, and its range. Too small a one lets the factor's rounding slow the steps as a large one would.
REGULARISATION = settings.ByPrecision(1e-10, 1e-5)
REGULARISATION_RANGE = settings.ByPrecision(1e-14, 1e-7), settings.ByPrecision(1e-9, 1e-4)
# So it moves, by at most the second factor, to where that rounding is the first times the proximal terms.
ROUNDING_OVER_PROXIMAL, REGULARISATION_CHANGE = 30, 3
FAILED_FACTOR_RISE = 100
# A problem is given up after so many steps without progress: near the solution, and elsewhere.
IDLE_STEPS = 16, 25
# The most that a step multiplies the balance by, and the most that it reaches.
BALANCE_CHANGE, MOST_BALANCE = 10, 1e6
# After Newton steps that failed, the next attempt waits until the iterates are nearer by this factor.
ATTEMPT_GAIN = 0.01
# So many from a warm start need not gain, since they may still be finding the active set.
WARM_STEPS = 4
# And so many project onto a ray.
RAY_STEPS = 50
# A solution that is this many times as large as the data counts as none.
BOUNDLESS = settings.ByPrecision(1e60, 1e15)
# Multipliers can be as large as the square of x, for which float32 has no room.
BOUNDLESS_MULTIPLIERS = settings.ByPrecision(1e60, jnp.inf)


class Course(NamedTuple):
    status: jax.Array
    iterations: jax.Array
    problem: jax.Array  # which the steps are on
    has_ray: jax.Array
    newton: jax.Array  # if positive, the next is a Newton step, and all but the last of so many need not gain
    last: jax.Array  # residual
    reached: jax.Array  # the lowest residual of the iterates, however good a start or a Newton step was
    attempt_below: jax.Array
    idle: jax.Array
    lowest_mu: jax.Array
    highest_mu: jax.Array
    regularisation: jax.Array
    balance: jax.Array  # a factor on the primal weight

    @classmethod
    def first(cls, dtype: Any, **given: jax.Array) -> "Course":
        numbers = {
            "reached": jnp.inf,
            "attempt_below": settings.NEAR_SOLUTION,
            "lowest_mu": jnp.inf,
            "highest_mu": 0,
            "regularisation": REGULARISATION(dtype),
            "balance": 1,
        }
        return cls(idle=jnp.int32(0), **{name: jnp.asarray(v, dtype) for name, v in numbers.items()}, **given)

    @property
    def auxiliary(self) -> jax.Array:
        return self.problem != SOLUTION

    @property
    def attempted(self) -> jax.Array:
        """Whether the iterates have come near enough for Newton steps."""
        return self.attempt_below < settings.NEAR_SOLUTION


def advanced(
    data: SolverData,
    course: Course,
    step: Step,
    distance: jax.Array,
    residuals: Residuals,
    imbalance: jax.Array,
    best: Residuals,
    evidence: Evidence,
    last_step: jax.Array,
) -> tuple[Course, jax.Array]:
    """And whether the step's point is the best so far. Its gap gives its `distance` from the solution."""
    form, tol, total = data.form, data.tol, residuals.total
    newton, auxiliary = course.newton > 0, course.auxiliary
    # Newton steps from a warm start do not count, as in the general loop.
    iterations = jnp.where(newton & (course.iterations == 0), 0, course.iterations + 1)
    reached = jnp.where(newton | auxiliary, course.reached, jnp.minimum(total, course.reached))
    gains = reached < settings.PROGRESS * course.reached
    forgiven = ~auxiliary & evidence.explained_by_rounding & (residuals.lenient <= tol)
    better = forgiven | (~auxiliary & (total < best.total))
    # A full step predicts a gap of zero, however far from the solution it ends.
    lowest, distance = jnp.where(better, total, best.total), jnp.fmin(total, first_positive(distance))

    attempts = ~newton & ~auxiliary & ((distance <= course.attempt_below) | (gains & (total <= tol)))
    # Where the constraints have no interior, Newton steps gain slowly, but the iterates would not get as far.
    converging = total < settings.PROGRESS * course.last
    goes_on = newton & step.sound & (converging | ((course.newton > 1) & (lowest > tol)))
    finished = (lowest <= schedule.ideal(data)) | ((lowest <= tol) & ~attempts & ~goes_on)

    # Far from the solution, relative residuals say little, and μ says more.
    near = ~auxiliary & (reached < settings.NEAR_SOLUTION)
    far = ~near & ~auxiliary & ~newton
    grows = far & (step.mu > 2 * course.highest_mu) & ~_is_boundless(data, residuals.primal_size / 1e3)
    moves = grows | (far & (step.mu < course.lowest_mu / 2))
    idle = jnp.where(gains | moves, 0, course.idle + (~newton).astype(jnp.int32))
    patience = jnp.where(near, IDLE_STEPS[0], IDLE_STEPS[1] * jnp.where(auxiliary, 2, 1))
    stalled = (idle >= patience) | (jnp.isnan(step.mu) & ~newton)

    seeking, projecting = course.problem == LEAST_VIOLATION, course.problem == NEAREST_RAY
    has_ray, found = course.has_ray | (evidence.unbounded & ~seeking), seeking & (residuals.primal <= tol)
    to_ray = ~auxiliary & stalled & ~near & ~has_ray & form.may_be_unbounded
    stalled = jnp.where(projecting, course.newton == 1, stalled)
    to_violation = ~seeking & ~to_ray & (has_ray | (stalled & (best.primal > tol) & (not form.g.is_finite)))
    restarts = to_violation | to_ray
    ends = (iterations >= last_step) | (~restarts & (stalled | found))
    endings = {
        Status.INFEASIBLE: evidence.infeasible,
        Status.SOLVED: forgiven | finished | (ends & (lowest <= tol)),
        Status.UNBOUNDED: has_ray & found,
        Status.MAX_ITER: ends,
    }
    status = first_ending(endings)
    more = jnp.where(attempts | goes_on | projecting, jnp.maximum(course.newton - 1, 1), 0)
    lags = course.attempted & ~newton & ~auxiliary & ~gains & (total < jnp.inf)
    course = Course(
        status=status,
        iterations=iterations,
        problem=jnp.where(to_violation, LEAST_VIOLATION, jnp.where(to_ray, NEAREST_RAY, course.problem)),
        has_ray=has_ray,
        newton=jnp.where(restarts, 0, jnp.where(projecting & ~newton, RAY_STEPS, more)),
        last=total,
        reached=reached,
        attempt_below=jnp.where(attempts, ATTEMPT_GAIN * distance, course.attempt_below),
        idle=jnp.where(restarts, 0, idle),
        lowest_mu=jnp.where(moves, step.mu, course.lowest_mu),
        highest_mu=jnp.where(grows, step.mu, course.highest_mu),
        regularisation=jnp.where(newton, course.regularisation, _regularisation(course.regularisation, step)),
        balance=jnp.where(restarts, 1, jnp.where(lags, _balance(course.balance, imbalance), course.balance)),
    )
    return course, better


def has_diverged(data: SolverData, course: Course, size: jax.Array) -> jax.Array:
    """For an x of this size. Diverging multipliers can drag it far along a recession direction."""
    most = BOUNDLESS_MULTIPLIERS(size.dtype) * data.scales.dual_floor
    return _is_boundless(data, size) | (course.highest_mu / size > most)


def _is_boundless(data: SolverData, size: jax.Array) -> jax.Array:
    return size > BOUNDLESS(size.dtype) * data.scales.primal_floor


def _regularisation(last: jax.Array, step: Step) -> jax.Array:
    (least, most), change = (bound(last.dtype) for bound in REGULARISATION_RANGE), REGULARISATION_CHANGE
    wanted = jnp.clip(jnp.sqrt(last * step.rounding / ROUNDING_OVER_PROXIMAL), last / change, last * change)
    usual = jnp.clip(wanted, least, jnp.maximum(most, last / change))
    return jnp.where(step.sound, usual, FAILED_FACTOR_RISE * last)


def _balance(last: jax.Array, imbalance: jax.Array) -> jax.Array:
    """A row keeps the residual ε·t·Δλ, so where the rows lag behind the columns, the steps t must shorten.

    They never lengthen, because with curvature that raises the columns' residual too.
    """
    change = jnp.clip(jax.lax.rsqrt(imbalance), 1 / BALANCE_CHANGE, BALANCE_CHANGE)
    return jnp.clip(last * jnp.nan_to_num(change, nan=1), 1, MOST_BALANCE)
