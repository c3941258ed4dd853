"""Reweighted ADMM, which opens a small quadratic solve and usually ends it.

A round is a chunk of plain Douglas-Rachford steps, an active-set Newton step from their point, and a check of
that step's result. Then the metric W moves toward the generalised Hessian of F: up where a bound or a kink
holds an entry, and down where it is free. Inactive rows stop braking the steps, which matters most where they
outnumber the variables (compare Verheijen, Goswami and Lazar, 2025).

A changing metric has no proof of convergence, so there are few rounds, and the general loop takes the rest.
Rounds have no inner decisions, which suits a batch.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fastfb_jax.base import loops, refill, settings
from fastfb_jax.base.fusion import fuse
from fastfb_jax.base.struct import Struct
from fastfb_jax.engine import monitor
from fastfb_jax.engine.newton import active_set, schedule
from fastfb_jax.engine.newton.system import has_sparse_factor, hessian_weights, is_small
from fastfb_jax.engine.residuals import Residuals, measure
from fastfb_jax.engine.state import Checked, Options, Progress, SolverData
from fastfb_jax.linalg.kkt.choice import choose_solver
from fastfb_jax.linalg.kkt.solver import Usage
from fastfb_jax.linalg.kkt.system import Weights
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.point import Point, join
from fastfb_jax.splittings.admm import ADMM, DouglasRachfordSplit, unit_weights
from fastfb_jax.splittings.base import Splitting


class _State(Struct):
    proceed: jax.Array
    iterations: jax.Array
    point: Point  # the best Newton point if that is a solution, and else ADMM's
    residuals: Residuals  # of that Newton point
    factors: jax.Array  # of the weights, against those of plain ADMM
    stepped: jax.Array | None  # whether the point goes to the Newton steps as it is, like a warm start


def _rounds(form: Form, options: Options) -> int:
    """The general loop keeps a chunk, so that it reports on a solve that runs out of steps."""
    alone = form.separable and not options.interior
    most = settings.REWEIGHTED_ROUNDS if alone else settings.UNWEIGHTED_ROUNDS
    return min(most, (options.max_iter - settings.CHUNK) // settings.ROUND)


def applies(form: Form, splitting: Splitting, options: Options, in_blocks: bool) -> bool:
    """Only to the default method with all its aids, and only where a factorisation costs a few steps."""
    default = options.opens and type(splitting) is ADMM and not splitting.fixed
    return default and _rounds(form, options) > 0 and schedule.is_cheap_for(form, splitting, in_blocks)


def suits_cold_start(form: Form, options: Options) -> bool:
    """A sparse problem goes straight to interior-point steps, if it has them."""
    return not options.interior or not (form.separable or has_sparse_factor(form))


def iterate(data: SolverData, start: Progress, warm: jax.Array | None) -> Progress:
    """With a solution, or else with the last ADMM point."""
    (point, residuals), iterations, stepped = start.current, start.iterations, warm
    steps = start.steps._replace(primal_weight=settings.REWEIGHTED_START * start.steps.primal_weight)
    if warm is None and data.reused and not is_small(data.form):
        # Before any reweighting, the instances share a factor.
        split = data.split(steps, data.factor(steps), point)
        assert isinstance(split, DouglasRachfordSplit)
        point, stepped = _chunk(split, point), jnp.asarray(True)
        iterations += jnp.where(start.running, jnp.int32(settings.ROUND), 0)
    state = _State(
        proceed=start.running & (residuals.total > schedule.ideal(data)),
        iterations=iterations,
        point=point,
        residuals=residuals,
        factors=jnp.ones_like(data.scales.units),
        stepped=stepped,
    )
    constants = data, start.steps.primal_weight
    end = refill.while_loop(lambda state: state.proceed, _round, constants, state, data.lanes(opening=True))
    solved = end.residuals.total <= data.tol
    residuals = loops.select(solved, end.residuals, Residuals.unknown(data.form.dtype))
    return start._replace(iterations=end.iterations, current=Checked(end.point, residuals))


def _round(constants: tuple[SolverData, jax.Array], state: _State) -> _State:
    (data, weight), earlier = constants, state.residuals.total
    form, iterations = data.form, state.iterations + settings.ROUND
    base = settings.REWEIGHTED_START * weight * unit_weights(form.structure, data.setup.scaling)
    if state.stepped is None:
        point = _admm(data, base * state.factors, state.point)
    else:
        point = loops.when(
            ~state.stepped, lambda point: _admm(data, base * state.factors, point), state.point
        )
        iterations = jnp.where(state.stepped, state.iterations, iterations)
    trial, error = active_set.finish(data, point, weight)
    found = measure(form, data.scales, trial)
    better = found.total < earlier
    residuals = loops.select(better, found, state.residuals)
    # Ill conditioning can leave x further than `tol` from the solution. Then one more round follows.
    accurate = (error <= data.tol) | (residuals.total <= schedule.ideal(data))
    finished = (better & accurate & (residuals.total <= data.tol)) | (earlier <= data.tol)
    proceed = ~finished & (iterations < settings.ROUND * _rounds(form, data.options))
    residuals, better, proceed, iterations = fuse((residuals, better, proceed, iterations))
    monitor.update(
        data.monitor, *(jnp.where(state.proceed, value, 0) for value in (iterations, residuals.total))
    )
    return _State(
        proceed=proceed,
        iterations=iterations,
        point=loops.select(residuals.total <= data.tol, loops.select(better, trial, state.point), point),
        residuals=residuals,
        factors=jnp.where(iterations > 0, _reweighted(form, point, base, state.factors), 1),
        stepped=None if state.stepped is None else jnp.asarray(False),
    )


def _admm(data: SolverData, weights: jax.Array, point: Point) -> Point:
    form, kkt = data.form, data.form.structure.kkt_system()
    sides = Weights(*form.split(weights))
    usage = Usage.PROJECTIONS if data.options.precision == "float64" else Usage.ROUGH_PROJECTIONS
    solver = choose_solver(kkt, usage).solver.setup(kkt, sides)
    split = DouglasRachfordSplit.around(point, form, weights, None, solver, solver.factor(kkt, sides))
    return _chunk(split, point)


def _chunk(split: DouglasRachfordSplit, point: Point) -> Point:
    split = fuse(split.replace(form=None, one_array=True)).replace(form=split.form)

    def step(v: jax.Array, relaxation: Any) -> tuple[jax.Array, None]:
        return loops.varying(v + relaxation * split.change(v)), None

    # Over-relaxed, the entries with extreme weights swing about their limits. A plain last step stops that.
    relaxations = np.array([settings.PLAIN_RELAXATION] * (settings.ROUND - 1) + [1], split.form.dtype)
    return split.point(lax.scan(step, loops.varying(split.lift(point)), relaxations)[0])


def _reweighted(form: Form, point: Point, base: jax.Array, factors: jax.Array) -> jax.Array:
    """The Hessian's factors, within one move from the last ones, or from 1 if those lie the other way."""
    if not form.separable:
        return factors
    structure, limit = form.structure, settings.REWEIGHTING_LIMIT(form.dtype)
    jacobian = form.prox_jacobian(point.primal + point.multipliers / base, 1 / base)[1]
    wanted = hessian_weights(jacobian, jnp.ones_like(base), 1 / limit, 1 / limit)
    lowest = jnp.minimum(factors, 1) / settings.REWEIGHTING
    highest = jnp.maximum(factors, 1) * settings.REWEIGHTING
    # What is known to be held or free has its extreme weight from the start.
    known = join(structure.free, structure.equality_rows | structure.free_rows)
    return jnp.where(known, 1, jnp.clip(wanted, lowest, highest))
