"""The schedule on which ADMM's metric adapts, while the first rounds of the loop identify the active set.

After each of those rounds the metric W moves toward the generalised Hessian of F: up where a bound or a kink
holds an entry, and down where it is free. Inactive rows stop braking the steps, which matters most where they
outnumber the variables (compare Verheijen, Goswami and Lazar, 2025).

A changing metric has no proof of convergence, so after a few rounds the plain one returns.
"""

import jax
import jax.numpy as jnp

from fastfb_jax.base import settings
from fastfb_jax.engine.newton import schedule
from fastfb_jax.engine.newton.system import hessian_weights
from fastfb_jax.engine.state import LoopState, Options, SolverData
from fastfb_jax.linalg.kkt.choice import choose_solver
from fastfb_jax.linalg.kkt.solver import Usage
from fastfb_jax.linalg.kkt.system import Weights
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.point import join
from fastfb_jax.splittings.admm import ADMM, unit_weights
from fastfb_jax.splittings.base import Setup, Splitting

# Rounds that identify the active set. A prox that is not separable keeps its metric, so it has fewer.
REWEIGHTED_ROUNDS = 10
UNWEIGHTED_ROUNDS = 2
# A primal weight above the best for convergence shows the active set sooner.
REWEIGHTED_START = 2.0
# A weight moves by this factor in a round. At the limit, a wrong guess is still undone within one.
REWEIGHTING = 10
REWEIGHTING_LIMIT = settings.ByPrecision(100, 10)


def length(form: Form, options: Options) -> int:
    """In steps. A chunk is left over, so that a solve which runs out of steps has a residual to report."""
    most = REWEIGHTED_ROUNDS if form.separable else UNWEIGHTED_ROUNDS
    return settings.CHUNK * min(most, options.max_iter // settings.CHUNK - 1)


def applies(form: Form, splitting: Splitting, options: Options, in_blocks: bool) -> bool:
    """Only to the default method with all its aids, and only where a factorisation costs a few steps."""
    default = options.all_defaults and type(splitting) is ADMM and not splitting.fixed
    return default and length(form, options) > 0 and schedule.is_cheap_for(form, splitting, in_blocks)


def setup(data: SolverData) -> Setup:
    """With a KKT solver that takes any weights, and not just multiples of one set."""
    form, scaling, kkt = data.form, data.setup.scaling, data.form.structure.kkt_system()
    usage = Usage.PROJECTIONS if data.options.precision == "float64" else Usage.ROUGH_PROJECTIONS
    reference = Weights(*form.split(unit_weights(form.structure, scaling)))
    return Setup(scaling, extra=choose_solver(kkt, usage).solver.setup(kkt, reference))


def in_metric(data: SolverData, state: LoopState) -> SolverData:
    """The data from which the next chunk's split is made. ADMM's weights follow their scaling."""
    if state.factors is None:
        return data
    on_x, on_u = data.form.split(jnp.where(state.identifying, REWEIGHTED_START * state.factors, 1))
    scaling = data.setup.scaling
    scaling = scaling._replace(columns=scaling.columns / on_x, rows=scaling.rows * on_u)
    return data.replace(setup=data.setup._replace(scaling=scaling))


def revised_factors(data: SolverData, state: LoopState) -> jax.Array | None:
    """The Hessian's factors, within one move from the last ones, or from 1 if those lie the other way."""
    form, structure, point, factors = data.form, data.form.structure, state.current.point, state.factors
    if factors is None or not form.separable:
        return factors
    limit = REWEIGHTING_LIMIT(form.dtype)
    base = REWEIGHTED_START * state.steps.primal_weight * unit_weights(structure, data.setup.scaling)
    jacobian = form.prox_jacobian(point.primal + point.multipliers / base, 1 / base)[1]
    wanted = hessian_weights(jacobian, jnp.ones_like(base), 1 / limit, 1 / limit)
    lowest = jnp.minimum(factors, 1) / REWEIGHTING
    highest = jnp.maximum(factors, 1) * REWEIGHTING
    # What is known to be held or free has its extreme weight from the start.
    known = join(structure.free, structure.equality_rows | structure.free_rows)
    return jnp.where(known | (state.iterations == 0), 1, jnp.clip(wanted, lowest, highest))
