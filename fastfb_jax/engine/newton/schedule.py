"""When Newton steps are worth their cost, and how many an attempt may take."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from fastfb_jax.base import loops, settings
from fastfb_jax.engine.newton import system
from fastfb_jax.engine.residuals import Residuals
from fastfb_jax.engine.state import LoopState, SolverData
from fastfb_jax.problems.form import Form
from fastfb_jax.splittings.base import Splitting

# A small problem is finished this far below `tol`, which finite differences and gradients reward.
FINISH_MARGIN = 1e3
# Widened data go further still, so that an ill-conditioned x is right to their resolution.
WIDENED_FINISH_MARGIN = 1e5
# A Newton step that costs this many others is dear. Whoever allows fewer wants a quick answer without one.
LONG_WAIT = 500


class Attempt(NamedTuple):
    """The Newton steps of one round."""

    budget: jax.Array  # an unsolved point gets another step while fewer were taken
    # So many may come before the first point is measured, while they converge. With none, it is the chunk's.
    unmeasured: jax.Array

    @property
    def speculative(self) -> jax.Array:
        return self.unmeasured > 0


def has_newton_phase(data: SolverData) -> bool:
    return data.options.polish and system.can_factorise(data.form)


def leads(data: SolverData) -> bool:
    """Whether Newton steps do most of the work. No resolvent holds a general h, so the others are weak."""
    return data.options.all_defaults and not data.form.structure.quadratic and has_newton_phase(data)


def cost_ratio(data: SolverData) -> int:
    ratio = system.cost_ratio(data.form, data.splitting.step_cost(data.form), data.in_blocks)
    # A low `max_iter` must still leave room for a few attempts.
    return min(ratio, max(data.options.max_iter // 8, LONG_WAIT)) if leads(data) else ratio


def is_cheap(data: SolverData) -> bool:
    return is_cheap_for(data.form, data.splitting, data.in_blocks)


def is_cheap_for(form: Form, splitting: Splitting, in_blocks: bool) -> bool:
    """Whether a Newton step exists, and costs no more than a chunk."""
    return (
        system.can_factorise(form)
        and system.cost_ratio(form, splitting.step_cost(form), in_blocks) <= settings.CHUNK
    )


def first_attempt(data: SolverData) -> int:
    """Active-set steps need a good guess, so dear ones wait twice as long."""
    return cost_ratio(data) * (1 if is_cheap(data) or leads(data) else 2)


def attempt(data: SolverData, state: LoopState, iterations: jax.Array) -> Attempt:
    """Ordinary attempts come at doubling intervals, and may cost a multiple of the steps so far."""
    (fewest, most), few = settings.NEWTON_BUDGET, settings.ACTIVE_SET_STEPS
    multiple = fewest if leads(data) else 2
    steps = jnp.minimum(multiple * lax.div(iterations, jnp.int32(cost_ratio(data))), most)
    steps = jnp.where(iterations >= state.next_newton, jnp.where(steps < fewest, few, steps), 0)
    found = Attempt(steps, jnp.int32(0))
    if state.newton_first is not None:
        found = loops.select(state.newton_first, Attempt(jnp.int32(few), jnp.int32(1)), found)
    if state.identification is not None:
        found = loops.select(state.identifying, Attempt(jnp.int32(1), jnp.int32(few)), found)
    return jax.tree.map(lambda steps: jnp.where(state.running, steps, 0), found)


def ideal(data: SolverData) -> jax.Array:
    """The residual toward which active-set steps go on for as long as they gain."""
    if not is_cheap(data):
        return data.tol
    margin = WIDENED_FINISH_MARGIN if data.form.structure.widened else FINISH_MARGIN
    rounding = settings.ROUNDINGS * jnp.finfo(data.form.dtype).eps
    return jnp.minimum(jnp.maximum(data.tol / margin, rounding), data.tol)


def goes_on(data: SolverData, budget: jax.Array, taken: Any, gained: Any, best: Residuals) -> jax.Array:
    """Whether another step follows `taken` ones. A small problem that meets `tol` is finished in any case."""
    finishing = gained & (best.total > ideal(data))
    return jnp.where(best.total <= data.tol, finishing, (taken < budget) & jnp.isfinite(best.total))
