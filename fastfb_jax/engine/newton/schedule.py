"""When Newton steps are worth their cost, and how many an attempt may take."""

from typing import Any

import jax
import jax.numpy as jnp

from fastfb_jax.base import settings
from fastfb_jax.engine.newton import system
from fastfb_jax.engine.residuals import Residuals
from fastfb_jax.engine.state import LoopState, SolverData
from fastfb_jax.problems.form import Form
from fastfb_jax.splittings.base import Splitting


def has_newton_phase(data: SolverData) -> bool:
    return data.options.polish and system.can_factorise(data.form)


def cost_ratio(data: SolverData) -> int:
    return system.cost_ratio(data.form, data.splitting.step_cost(data.form), data.in_blocks)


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
    return cost_ratio(data) * (1 if is_cheap(data) else 2)


def budget(data: SolverData, state: LoopState) -> jax.Array:
    """Attempts come at doubling intervals, and may cost twice the steps so far."""
    fewest, most = settings.NEWTON_BUDGET
    steps = jnp.minimum(2 * (state.iterations // cost_ratio(data)), most)
    steps = jnp.where(steps < fewest, settings.ACTIVE_SET_STEPS, steps)
    return jnp.where(state.running & (state.iterations >= state.next_newton), steps, 0)


def ideal(data: SolverData) -> jax.Array:
    """The residual toward which active-set steps go on for as long as they gain."""
    if not is_cheap(data):
        return data.tol
    margin = settings.WIDENED_FINISH_MARGIN if data.form.structure.widened else settings.FINISH_MARGIN
    rounding = settings.ROUNDINGS * jnp.finfo(data.form.dtype).eps
    return jnp.minimum(jnp.maximum(data.tol / margin, rounding), data.tol)


def goes_on(data: SolverData, budget: jax.Array, taken: Any, gained: Any, best: Residuals) -> jax.Array:
    """Whether another step follows `taken` ones. A small problem that meets `tol` is finished in any case."""
    finishing = (taken < settings.ACTIVE_SET_STEPS) & gained & (best.total > ideal(data))
    return jnp.where(best.total <= data.tol, finishing, (taken < budget) & jnp.isfinite(best.total))
