"""When the method restarts, and with which primal weight it goes on."""

from typing import Any

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops, settings
from fastfb_jax.engine.residuals import Residuals, Tangent
from fastfb_jax.engine.state import Checked, LoopState, SolverData
from fastfb_jax.linalg import tree
from fastfb_jax.splittings.linearised import Linearised

# The restart rule and constants of cuPDLP.jl (Lu and Yang, 2023). cuPDLPx has 0.5 for the second.
SUFFICIENT_DECAY = 0.2
NECESSARY_DECAY = 0.8
LONGEST_EPOCH = 0.36
# The primal weight stays within this factor of its guesses.
WEIGHT_RANGE = settings.ByPrecision(1e6, 1e3)
# Without a factor, one residual may lag this far behind the other. Then the weight moves by the second.
RESIDUAL_IMBALANCE = 100
BALANCING_CHANGE = 2
# The weight of an image is aimed ahead, so it is called back sooner.
IMAGE_IMBALANCE = 3
# A smaller change of it is not worth a new factorisation.
REFACTOR_AT = 1.5


def restart_is_due(
    now: Tangent, at_last_check: Tangent, at_last_restart: Tangent, weight: jax.Array, epoch: Any, steps: Any
) -> jax.Array:
    """Sufficient decay, necessary decay without local progress, or a long epoch."""
    sufficient = now.is_below(at_last_restart, weight, SUFFICIENT_DECAY)
    necessary = now.is_below(at_last_restart, weight, NECESSARY_DECAY)
    long = jnp.asarray(epoch, weight.dtype) >= LONGEST_EPOCH * jnp.asarray(steps, weight.dtype)
    return sufficient | (necessary & at_last_check.is_below(now, weight)) | long


def revised_weight(
    weight: jax.Array, primal: jax.Array, dual: jax.Array, guesses: tuple[Any, Any], largest_change: float
) -> jax.Array:
    """Halfway, on a log scale, toward the ratio of dual to primal movement, whose squares are given."""
    change = jnp.clip(jnp.sqrt(jnp.sqrt(dual / primal) / weight), 1 / largest_change, largest_change)
    return jnp.where(jnp.isnan(change), weight, _within_reach(change * weight, guesses))


def _within_reach(weight: jax.Array, guesses: tuple[Any, Any]) -> jax.Array:
    reach = WEIGHT_RANGE(weight.dtype)
    return jnp.clip(weight, jnp.minimum(*guesses) / reach, jnp.maximum(*guesses) * reach)


def is_due(state: LoopState, before: Checked) -> jax.Array:
    tangents = state.current.residuals.tangent, before.residuals.tangent, state.anchor_tangent
    epoch = state.iterations - state.anchored_at
    return state.running & restart_is_due(*tangents, state.steps.primal_weight, epoch, state.iterations)


def begin_epoch(data: SolverData, state: LoopState, due: jax.Array) -> LoopState:
    """Begin an epoch if a restart is due or was asked for. Only a restart may change the metric."""
    contraction = jnp.where(
        state.restart | due, jnp.fmax(state.contraction, _contraction(state)), state.contraction
    )
    if data.options.adapt and not data.splitting.fixed:
        state = _adapt_weight(data, state)
    tangent, anchored_at = loops.select(
        state.restart | due,
        (state.current.residuals.tangent, state.iterations),
        (state.anchor_tangent, state.anchored_at),
    )
    return state._replace(anchor_tangent=tangent, anchored_at=anchored_at, contraction=contraction)


def _contraction(state: LoopState) -> jax.Array:
    """The factor by which a chunk of this epoch has lowered the tangent residual, on average."""
    weight = state.steps.primal_weight
    decay = state.current.residuals.tangent.squared(weight) / state.anchor_tangent.squared(weight)
    return decay ** (settings.CHUNK / 2 / (state.iterations - state.anchored_at).astype(decay.dtype))


def _adapt_weight(data: SolverData, state: LoopState) -> LoopState:
    old, scales = state.steps.primal_weight, data.scales
    primal, dual = data.splitting.movement(
        data.form, data.setup, tree.subtract(state.current.point, state.anchor)
    )
    guesses = scales.primal_weight, scales.weight_by_vectors
    new = revised_weight(old, primal, dual, guesses, settings.WEIGHT_CHANGE)
    if isinstance(data.splitting, Linearised) and data.form.b.size:
        limit = IMAGE_IMBALANCE if data.form.restores_image else RESIDUAL_IMBALANCE
        new = _within_reach(_balancing(old, new, state.current.residuals, limit), guesses)
    least = 1 if state.factor is None else REFACTOR_AT
    changes = state.restart & state.running & ((new > least * old) | (old > least * new))
    return state._replace(
        steps=state.steps._replace(primal_weight=jnp.where(changes, new, old)), refactor=changes
    )


def _balancing(old: jax.Array, new: jax.Array, residuals: Residuals, limit: float) -> jax.Array:
    """Residual balancing (He, Yang and Wang, 2000), where one residual is far behind.

    A larger weight shortens the primal steps, so x moves less, which asks for a larger weight again.
    """
    change = BALANCING_CHANGE
    new = jnp.where(residuals.dual > limit * residuals.primal, jnp.minimum(new, old / change), new)
    return jnp.where(residuals.primal > limit * residuals.dual, jnp.maximum(new, old * change), new)
