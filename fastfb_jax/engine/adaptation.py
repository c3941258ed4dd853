"""When to restart, and how the steps are revised at a restart."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.linalg import tree
from fastfb_jax.methods.fast_fb import OVER_RELAXATION
from fastfb_jax.problems.form import Form

# The thresholds of cuPDLPx (Lu, Peng and Yang, 2025).
_SUFFICIENT_DECAY = 0.2
_NECESSARY_DECAY = 0.8
_LONGEST_EPOCH = 0.36

_PLAIN_STEPS = 300
_PLAIN_RELAXATION = 1.8


def restart_is_due(
    error: jax.Array, at_last_check: jax.Array, at_last_restart: jax.Array, epoch: jax.Array, steps: jax.Array
) -> jax.Array:
    """The errors are squared residuals."""
    stalling = (error <= _NECESSARY_DECAY**2 * at_last_restart) & (error > at_last_check)
    return (
        (error <= _SUFFICIENT_DECAY**2 * at_last_restart)
        | stalling
        | (epoch.astype(error.dtype) >= _LONGEST_EPOCH * steps.astype(error.dtype))
    )


def revised_ratio(
    ratio: jax.Array, primal: jax.Array, dual: jax.Array, guesses: jax.Array, largest_change: float = 10
) -> jax.Array:
    """Halfway, on a log scale, toward the ratio of dual to primal movement, staying near the `guesses`."""
    change = jnp.clip((dual / (primal * ratio)) ** 0.5, 1 / largest_change, largest_change)
    reach = 1e6 if ratio.dtype == jnp.float64 else 1e3
    return jnp.where(
        jnp.isnan(change), ratio, jnp.clip(change * ratio, guesses.min() / reach, guesses.max() * reach)
    )


def scheduled_momentum(steps: jax.Array) -> tuple[jax.Array, jax.Array]:
    """FastFB's α and relaxation for an epoch that starts after so many steps, where there is no forward part.

    Momentum slows a well-conditioned problem and speeds a hard one, and a long solve is a hard one. So the
    first epochs have none: with α huge, FastFB is the plain iteration, relaxed by half its own factor.
    """
    plain = steps < _PLAIN_STEPS
    alpha = jnp.where(plain, 1e9, jnp.maximum(1e4 / (100 + steps), 3))
    return alpha, jnp.where(plain, 2 * _PLAIN_RELAXATION, OVER_RELAXATION).astype(alpha.dtype)


class Curvature(NamedTuple):
    """What the iterates show of the Lipschitz constant of a general forward map."""

    along_step: jax.Array
    steepest: jax.Array
    direction: jax.Array  # a power iteration, advanced once a check


def observe_curvature(form: Form, x: jax.Array, before: jax.Array, direction: jax.Array) -> Curvature:
    # A shorter secant would measure rounding error.
    shortest = jnp.finfo(x.dtype).eps ** (1 / 3) * jnp.maximum(tree.norm(x), jnp.finfo(x.dtype).eps)

    def secant(v: jax.Array, length: jax.Array) -> tuple[jax.Array, jax.Array]:
        v = v * (length / tree.norm(v))
        change = form.gradient(x + v) - form.gradient(x)
        slope = tree.norm(change) / length
        if form.cocoercive:
            slope = jnp.clip(tree.inner(change, change) / jnp.abs(tree.inner(change, v)), slope, 100 * slope)
        return jnp.where(jnp.isfinite(slope), slope, 0), change

    along_step, _ = secant(before - x, jnp.maximum(tree.norm(before - x), shortest))
    steepest, image = secant(direction, shortest)
    return Curvature(along_step, steepest, jnp.where(steepest > 0, image / tree.norm(image), direction))


def revised_lipschitz(
    lipschitz: jax.Array, seen: Curvature, blew_up: jax.Array, may_fall: jax.Array
) -> jax.Array:
    """Raise a constant that the iterates contradict, and lower one that is far too cautious."""
    raised = jnp.clip(1.5 * seen.along_step, 2 * lipschitz, 100 * lipschitz)
    raised = jnp.where(lipschitz > 0, raised, jnp.maximum(seen.along_step, 1))
    enough = 1.5 * jnp.maximum(seen.along_step, seen.steepest)
    lowered = jnp.where(may_fall, jnp.clip(enough, lipschitz / 4, lipschitz), lipschitz)
    return jnp.where(blew_up, 10 * raised, jnp.where(seen.along_step > 1.01 * lipschitz, raised, lowered))
