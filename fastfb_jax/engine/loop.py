"""The solver's loop: chunks of a method's steps, with the checks and decisions between them."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops
from fastfb_jax.base.struct import PyTree, Struct, static
from fastfb_jax.engine import adaptation, certificates, monitor, newton
from fastfb_jax.engine.batching import instancewise
from fastfb_jax.engine.polish import BOLD_STEPS, Polished, polish
from fastfb_jax.engine.residuals import Gauge, Residuals
from fastfb_jax.engine.solution import Status
from fastfb_jax.linalg import operators, tree
from fastfb_jax.methods.base import Method, State
from fastfb_jax.problems.form import Form, Point
from fastfb_jax.splittings.base import Setup, Split, Splitting, Steps

RUNNING = -1
_CHUNK = 25
_MOST_NEWTON_STEPS = 1000
_MOST_RETREATS = 30


class Options(NamedTuple):
    """The choices that fix the compiled program."""

    max_iter: int
    scale: bool
    restart: bool
    adapt: bool
    polish: bool
    schedule_alpha: bool = False


class Reading(NamedTuple):
    """A point with its residuals, after some number of steps."""

    point: Point
    residuals: Residuals
    count: jax.Array


class Progress(NamedTuple):
    """The loop's state between two chunks."""

    status: jax.Array
    now: Reading
    anchor: Reading  # at the last restart
    state: State
    steps: Steps
    factor: PyTree
    restart: jax.Array
    refactor: jax.Array
    next_polish: jax.Array
    record: tuple[jax.Array, jax.Array]  # the lowest residual, and when it was set
    retreats: jax.Array  # chunks in a row that were undone
    steepest: jax.Array
    ray: jax.Array
    farkas: jax.Array
    # A ray proves unboundedness only if the problem is feasible, so after one the objective is dropped.
    seeking_feasibility: jax.Array


class Loop(Struct):
    """One instance, with everything that stays fixed while it is solved."""

    form: Form
    gauge: Gauge
    setup: Setup
    method: Method
    splitting: Splitting
    tol: jax.Array
    progress: monitor.Monitor | None
    options: Options = static()
    in_blocks: bool = static()  # whether a batch shares the products of each step

    def run(self, point: Point, steps: Steps, status: jax.Array) -> Progress:
        form, zero, yes = self.form, jnp.int32(0), jnp.asarray(True)
        reading = Reading(point, Residuals.unknown(form.dtype), zero)
        factor = _zeros(lambda: self.splitting._factor(form.structure, self.setup, steps))
        start = Progress(
            status=status,
            now=reading,
            anchor=reading,
            state=_zeros(lambda: self._fresh_state(self._split(steps, factor, point), point)),
            steps=steps,
            factor=factor,
            restart=yes,
            refactor=yes,
            next_polish=jnp.int32(min(_first_attempt(self._newton_price()), 2**30)),
            record=(reading.residuals.total, zero),
            retreats=zero,
            steepest=operators.probe(len(point.x), form.dtype),
            ray=jnp.zeros_like(point.x),
            farkas=jnp.zeros_like(point.dual),
            seeking_feasibility=~yes,
        )
        return loops.while_loop(lambda p: p.status == RUNNING, functools.partial(self._round, start), start)

    def _round(self, start: Progress, before: Progress) -> Progress:
        loop = self.replace(form=self.form.replace(q=jnp.where(before.seeking_feasibility, 0, self.form.q)))
        after = loop._chunk(before)
        drift = tree.subtract(after.now.point, before.now.point)
        if self.options.polish and newton.can_factorise(self.form):
            after, drift = loop._polish(after, drift)
        if self.progress is not None:
            # A vectorised batch also steps its finished instances, whose results are thrown away.
            shown = tree.select(before.status == RUNNING, (after.now.count, after.now.residuals.total), (0, 0.0))
            monitor.update(self.progress, *shown)
        residuals = after.now.residuals
        reached = jnp.where(after.seeking_feasibility, residuals.primal, residuals.total) <= self.tol
        finished = jnp.where(after.seeking_feasibility, Status.UNBOUNDED, Status.SOLVED).astype(jnp.int32)
        after = after._replace(status=jnp.where(reached, finished, after.status))
        return loops.when(~reached, lambda after: loop._steer(start, before, after, drift), after)

    def _split(self, steps: Steps, factor: PyTree, near: Point) -> Split:
        return self.splitting._bind(self.form, self.setup, steps, self.method.step_limit(), factor, near)

    def _fresh_state(self, split: Split, point: Point) -> State:
        return self.method.init(split, split._lift(point))

    def _chunk(self, p: Progress) -> Progress:
        factor, max_iter = p.factor, self.options.max_iter
        if factor is not None:
            factor = loops.when(
                p.refactor, lambda _: self.splitting._factor(self.form.structure, self.setup, p.steps), factor
            )
        split = self._split(p.steps, factor, p.now.point)
        state = loops.choose(p.restart, self._fresh_state(split, p.now.point), p.state)
        length = min(_CHUNK, max_iter)
        allowed = jnp.minimum(length, max_iter - p.now.count)
        last_k = state.k + allowed

        method = self.method
        if self.options.schedule_alpha:
            method = method.replace(alpha=adaptation.scheduled_alpha(p.anchor.count.astype(self.form.dtype)))

        def step(state: State) -> State:
            stepped = method.step(split, state)
            return tree.select(state.k < last_k, stepped, state) if max_iter % length else stepped

        state = loops.repeat(step, state, length)
        point = split._certify(state.last)
        now = Reading(point, self.gauge.measure(self.form, point), p.now.count + allowed)
        no = jnp.asarray(False)
        return p._replace(now=now, state=state, factor=factor, restart=no, refactor=no)

    def _newton_price(self) -> int:
        """How many steps take as long as one Newton step."""
        step = 2 * self.form.K.cost + newton.gradient_cost(self.form) + 4000
        step += max((leaf.size for leaf in jax.tree.leaves(self.setup.extra)), default=0)
        # A matrix product multiplies about three times as fast as a product with one vector.
        price = newton.factor_cost(self.form) / step
        return max(math.ceil(price if self.in_blocks else price / 3), 20)

    def _polish(self, p: Progress, drift: Point) -> tuple[Progress, Point]:
        """Attempts come at doubling intervals, and take about as long as the steps before them."""
        now = p.now
        due = (now.count >= p.next_polish) & (p.status == RUNNING) & jnp.isfinite(now.residuals.total)
        budget = jnp.clip((2 * (now.count // self._newton_price())), BOLD_STEPS, _MOST_NEWTON_STEPS)
        # A handful of damped steps would not reach the first multiplier update.
        budget = jnp.where(due, jnp.where(budget < 4 * BOLD_STEPS, BOLD_STEPS, budget), 0)
        start = Polished(now.point, now.residuals, drift)
        ratio = p.steps.ratio if self.form.structure.quadratic else self.gauge.balance(now.residuals)
        found = instancewise(_polish_if_needed)(self.form, self.gauge, start, ratio, budget, self.tol)
        # Momentum is given up only for a clearly better point.
        keep = found.residuals.total <= jnp.maximum(now.residuals.total / 10, self.tol)
        keep &= due & (found.residuals.total < now.residuals.total)
        return p._replace(
            now=loops.choose(keep, Reading(found.point, found.residuals, now.count), now),
            restart=keep,
            next_polish=jnp.where(due, 2 * now.count, p.next_polish),
        ), found.drift

    def _steer(self, start: Progress, before: Progress, p: Progress, drift: Point) -> Progress:
        """Decide how to go on after a chunk that did not solve the problem."""
        ratio = p.steps.ratio
        due = adaptation.restart_is_due(
            *(reading.residuals.squared_tangent(ratio) for reading in (p.now, before.now, p.anchor)),
            p.now.count - p.anchor.count,
            p.now.count,
        )
        p = p._replace(restart=p.restart | (due & self.options.restart))
        p = self._guard(before, p)
        if self.options.adapt and not self.splitting._fixed:
            p = self._adapt_ratio(p)
        p = p._replace(anchor=loops.choose(p.restart | due, p.now, p.anchor))
        return self._look_for_proof(start, self._watch_progress(p), drift)

    def _guard(self, before: Progress, p: Progress) -> Progress:
        """Undo a chunk that blew up. If the forward map's constant was a guess, revise it and go on."""
        blew_up = ~jnp.isfinite(p.now.residuals.total)
        undo, give_up = blew_up, blew_up
        if not (self.form.structure.quadratic or self.splitting._fixed):
            split = self._split(p.steps, p.factor, p.now.point)
            seen = adaptation.observe_curvature(
                self.form, p.now.point.x, split._coordinates(p.state.last.y)[0], p.steepest
            )
            may_fall = p.restart & (self.form.lipschitz is None)
            lipschitz = adaptation.revised_lipschitz(p.steps.lipschitz, seen, blew_up, may_fall)
            raised = lipschitz > p.steps.lipschitz
            grew = ~(p.now.residuals.squared_tangent(p.steps.ratio) < before.now.residuals.squared_tangent(p.steps.ratio))
            undo = blew_up | (raised & (grew | (before.now.count == 0)))
            give_up = blew_up & (p.retreats >= _MOST_RETREATS)
            p = p._replace(
                steps=p.steps._replace(lipschitz=lipschitz), restart=p.restart | raised, steepest=seen.direction
            )
        return p._replace(
            status=jnp.where(give_up, jnp.int32(Status.DIVERGED), p.status),
            now=loops.choose(undo, before.now._replace(count=p.now.count), p.now),
            retreats=jnp.where(undo, p.retreats + 1, 0),
        )

    def _adapt_ratio(self, p: Progress) -> Progress:
        movement = self.splitting._movement(self.form, self.setup, tree.subtract(p.now.point, p.anchor.point))
        ratio = adaptation.revised_ratio(p.steps.ratio, *movement, self.gauge.ratios)
        # A small change is not worth a new factorisation.
        worthwhile = jnp.abs(jnp.log(ratio / p.steps.ratio)) > (0 if p.factor is None else math.log(1.5))
        change = p.restart & worthwhile
        return p._replace(steps=p.steps._replace(ratio=jnp.where(change, ratio, p.steps.ratio)), refactor=change)

    def _watch_progress(self, p: Progress) -> Progress:
        """Stop at `max_iter`, or when the residual has sat at rounding level for half of the run."""
        residual, count = p.now.residuals.total, p.now.count
        lowest, since = tree.select(residual < 0.9 * p.record[0], (residual, count), p.record)
        at_rounding = lowest < 1000 * jnp.finfo(self.form.dtype).eps
        stop = (count >= self.options.max_iter) | (at_rounding & (count > 2 * since + 8 * _CHUNK))
        status = jnp.where(stop & (p.status == RUNNING), jnp.int32(Status.MAX_ITER), p.status)
        return p._replace(status=status, record=(lowest, since))

    def _look_for_proof(self, start: Progress, p: Progress, drift: Point) -> Progress:
        form, residuals = self.form, p.now.residuals
        if form.has_objective and form.structure.quadratic:
            ray = certificates.prove_ray(form, self.gauge, residuals, drift.x)
            found = ray.holds & ~p.seeking_feasibility & (p.status == RUNNING)
            again = start.now._replace(count=p.now.count)
            anew = start._replace(status=p.status, now=again, anchor=again, state=p.state, factor=p.factor)
            anew = anew._replace(ray=ray.direction, seeking_feasibility=found, next_polish=p.now.count)
            p = loops.choose(found, anew, p)
        if form.b.size:
            proof = certificates.prove_infeasible(form, self.gauge, residuals, drift.dual)
            p = loops.choose(proof.holds, p._replace(status=jnp.int32(Status.INFEASIBLE), farkas=proof.direction), p)
        return p


def _polish_if_needed(form: Form, gauge: Gauge, start: Polished, ratio: Any, budget: Any, tol: Any) -> Polished:
    needed = (budget > 0) & (start.residuals.total > tol)
    return loops.when(needed, lambda _: polish(form, gauge, start, ratio, budget, tol), start)


def _first_attempt(price: int) -> int:
    """Bold steps need a good guess, so where they cost more than a chunk they wait twice as long."""
    return price if price <= _CHUNK else 2 * price


def _zeros(make: Callable[[], PyTree]) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(make))
