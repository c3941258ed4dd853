"""A working set, for a problem whose solution leaves most entries at a kink or a bound.

A pass takes the gradient in all columns and chooses a fixed number of them: the support, and then those that
violate optimality most. A few rounds of the loop solve in these alone. The stopping rule judges the
result on the whole problem. If the support did not fit, it is a warm start for the rescue.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from fastfb_jax.base import batching, loops, refill, settings
from fastfb_jax.engine import loop, monitor, sparsa
from fastfb_jax.engine.scales import ResidualScales
from fastfb_jax.engine.start import Start, begin
from fastfb_jax.engine.state import RUNNING, Options, SolverData
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.guards import nonzero
from fastfb_jax.linalg.operators import Operator
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.methods.generalised import OnDemandFastFB
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.restriction import Known, restrict
from fastfb_jax.problems.scaling import with_columns
from fastfb_jax.splittings.admm import ADMM
from fastfb_jax.splittings.base import Setup

# The working set needs matrices of this many entries, with so many times as many columns as it holds.
WORKING_SET_ENTRIES = 2**18
WIDE = 4
# Its columns for each row of the fit.
COLUMNS_PER_ROW = 1 / 2
# Its columns for the fit, at most, and for each constraint.
MAX_WORKING_SET = 1000
COLUMNS_PER_CONSTRAINT = 8
# Passes over all columns, and the most steps in each.
WORKING_SET_PASSES = 24
PASS_STEPS = 2 * settings.CHUNK
# Spare room goes to the columns that would enter if the gradient were this many times as steep.
NEARLY_VIOLATING = 4
# Steps in all columns before the first pass.
GUESSING_STEPS = 50
# Gradient steps in the chosen columns, where there are no constraints.
GRADIENT_STEPS = 30


class _State(NamedTuple):
    proceed: jax.Array
    passes: jax.Array
    iterations: jax.Array
    known: Known
    dual: jax.Array


def capacity(form: Form) -> int:
    """A sparse fit uses far fewer columns than it has rows. A constraint needs several to choose from."""
    structure = form.structure
    rows = structure.B.shape[0] if structure.P is None else structure.P.shape[0] // WIDE
    return min(int(COLUMNS_PER_ROW * rows), MAX_WORKING_SET) + COLUMNS_PER_CONSTRAINT * form.K.shape[0]


def applies(form: Form, options: Options) -> bool:
    maps = form.structure.kkt_system().maps
    dense = all(m.stored == m.shape[0] * m.shape[1] for m in maps)
    large = sum(m.stored for m in maps) >= WORKING_SET_ENTRIES
    fits = 0 < capacity(form) <= settings.MAX_DENSE_JACOBIAN
    wide = WIDE * capacity(form) <= form.K.shape[1]
    sparse = form.structure.quadratic and form.f.function._sparse and form.g.separable
    steps = GUESSING_STEPS + WORKING_SET_PASSES * (GRADIENT_STEPS + PASS_STEPS)
    return options.all_defaults and dense and large and fits and wide and sparse and options.max_iter > steps


def improve(data: SolverData, start: Start, running: jax.Array) -> tuple[Start, jax.Array]:
    """A warm start, and the steps that it took."""
    form, iterations = data.form, jnp.int32(0)
    x, dual = form.f.prox(start.x, _vanishing(data)), jnp.zeros_like(form.b)
    if start.warm is not None:
        assert start.dual is not None
        dual = jnp.where(start.warm, start.dual, 0)
    if _guesses(data):

        def guess(cold: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            return _guess(data, cold[0]), jnp.int32(GUESSING_STEPS)

        cold = x, iterations
        x, iterations = guess(cold) if start.warm is None else loops.when(~start.warm, guess, cold)
    state = _State(
        proceed=running, passes=jnp.int32(0), iterations=iterations, known=Known.at(form, x), dual=dual
    )
    state = state._replace(proceed=running & _goes_on(data, state, start.warm is not None and start.warm))
    # The problems in the chosen columns run one at a time on a CPU, so finished lanes cost little.
    lanes = data.lanes()._replace(cpu=None)
    end = refill.while_loop(lambda state: state.proceed, _pass, data, state, lanes)
    sound = running & jnp.isfinite(sum(tally(sums=[end.known.x, end.dual])))
    found = Start(
        x=jnp.where(sound, end.known.x, start.x),
        warm=sound,
        dual=end.dual,
        primal_weight=jnp.zeros((), form.dtype) if start.primal_weight is None else start.primal_weight,
        gradient=end.known.gradient,
    )
    return found, jnp.where(running, end.iterations, 0)


def _guesses(data: SolverData) -> bool:
    """Steps in all columns save passes, and are cheap where a batch shares their products."""
    return data.in_blocks and not data.form.b.size


class _Rough(Operator):
    """A map whose products are in float32, which will do for a guess."""

    narrow: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.narrow.shape

    def apply(self, x: jax.Array) -> jax.Array:
        return self.narrow.apply(x.astype(jnp.float32)).astype(x.dtype)

    def adjoint(self, y: jax.Array) -> jax.Array:
        return self.narrow.adjoint(y.astype(jnp.float32)).astype(y.dtype)


def _guess(data: SolverData, x: jax.Array) -> jax.Array:
    """The last of those steps whose support fits."""
    form, B = data.form, data.form.structure.B
    if form.structure.widened:
        form = form.replace(structure=form.structure.replace(B=_Rough(tree.cast(B, jnp.float32))))

    def step(carry: tuple[jax.Array, sparsa.Iterate]) -> tuple[jax.Array, sparsa.Iterate]:
        new = sparsa.step(form, _steps(data), carry[1], continuation=True)
        return jnp.where(_has_room(data, new.x), new.x, carry[0]), new

    return loops.repeat(step, (x, sparsa.Iterate.at(form, x)), GUESSING_STEPS)[0]


def _steps(data: SolverData) -> jax.Array:
    return data.form.split(data.scales.steps(data.scales.primal_weight))[0]


def _vanishing(data: SolverData) -> jax.Array:
    return jnp.finfo(data.form.dtype).eps ** 2 * _steps(data)


def _support(data: SolverData, x: jax.Array) -> jax.Array:
    """The entries that no kink or bound holds."""
    ones = loops.varying(jnp.ones_like(x))
    return jax.jvp(lambda v: data.form.f.prox(v, _vanishing(data)), (x,), (ones,))[1] != 0


def _has_room(data: SolverData, x: jax.Array) -> jax.Array:
    return jnp.count_nonzero(_support(data, x)) < capacity(data.form)


def _violations(data: SolverData, state: _State, steepness: float = 1) -> tuple[jax.Array, jax.Array]:
    """How far a proximal gradient step moves each entry, and how far its gradient part alone would."""
    form, steps, x = data.form, _steps(data), state.known.x
    push = steepness * steps * (state.known.gradient + form.K.adjoint(state.dual))
    return jnp.abs(form.f.prox(x - push, steps) - x) * lax.rsqrt(steps), jnp.abs(push) * lax.rsqrt(steps)


def _goes_on(data: SolverData, state: _State, solved: jax.Array | bool) -> jax.Array:
    """Unless the last problem's solution is optimal in all columns, or no room is left to improve it."""
    worst, scale = tally(peaks=_violations(data, state))
    optimal = solved & (worst <= data.tol * scale)
    hopeful = _has_room(data, state.known.x) & jnp.isfinite(worst)
    return ~optimal & hopeful & (state.passes < WORKING_SET_PASSES)


def _choose(data: SolverData, state: _State) -> jax.Array:
    """The support, then the violators, then what would violate under a steeper gradient. Groups tie."""
    violations, nearly = (
        data.form.f.pool(_violations(data, state, steepness)[0]) for steepness in (1, NEARLY_VIOLATING)
    )
    worst, nearest = map(nonzero, tally(peaks=[violations, nearly]))
    ranks = jnp.where(violations > 0, 1 + violations / worst, nearly / nearest)
    # A CPU selects float32 without a full sort.
    ranks = jnp.where(_support(data, state.known.x), 3, ranks).astype(jnp.float32)
    return lax.top_k(ranks, capacity(data.form))[1]


def _pass(data: SolverData, state: _State) -> _State:
    known, dual, steps, residual = batching.instancewise(_solve_if_wanted)(data, state, _choose(data, state))
    known = known._replace(gradient=data.form.gradient(known.x, known.misfit))
    new = state._replace(passes=state.passes + 1, iterations=state.iterations + steps, known=known, dual=dual)
    monitor.update(data.monitor, state.proceed, new.iterations, residual)
    return new._replace(proceed=_goes_on(data, new, residual <= data.tol))


def _solve_if_wanted(data: SolverData, state: _State, chosen: jax.Array) -> tuple[Any, ...]:
    unchanged = state.known, state.dual, jnp.int32(0), jnp.full_like(data.tol, jnp.inf)
    return loops.when(state.proceed, lambda _: _solve(data, state, chosen), unchanged)


def _solve(data: SolverData, state: _State, chosen: jax.Array) -> tuple[Any, ...]:
    """The point and λ after a few steps in the chosen columns, their number, and the residual there."""
    form, extend = restrict(data.form, state.known, chosen)
    scaling = with_columns(form.structure, data.setup.scaling.columns[chosen])
    part = data.replace(
        form=form,
        scales=ResidualScales.of(form, scaling, data.tol),
        setup=Setup(scaling),
        method=tree.cast(OnDemandFastFB(), form.dtype),
        splitting=ADMM(),
        monitor=None,
        options=data.options._replace(max_iter=PASS_STEPS),
        in_blocks=False,
    )
    x, steps = state.known.x[chosen], 0 if form.b.size else GRADIENT_STEPS
    x = loops.repeat(lambda z: sparsa.step(form, _steps(part), z, False), sparsa.Iterate.at(form, x), steps).x
    zero, warm = jnp.zeros((), form.dtype), jnp.asarray(True)
    start = begin(part, Start(x=x, warm=warm, dual=state.dual, primal_weight=zero), jnp.int32(RUNNING), zero)
    # After gradient steps the guess is good enough for Newton steps.
    schedule = loop.Schedule(jnp.inf if steps else None, identification=PASS_STEPS, pause=PASS_STEPS)
    end = loop.iterate(part, start, schedule)
    point, residuals = end.current
    return extend(point.x), point.dual, end.iterations + steps, residuals.total
