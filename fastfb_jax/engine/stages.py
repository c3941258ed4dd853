"""The order of a solve's stages. Each takes only the instances that those before it left unsolved.

Most problems run the loop alone, which has a proof of convergence. The working set and the interior-point
steps have none as they are run, so the loop rescues what they leave undecided.
"""

import jax
import jax.numpy as jnp

from fastfb_jax.base import batching, loops, settings
from fastfb_jax.engine import loop, rescaling, reweighting, working_set
from fastfb_jax.engine.interior import choice
from fastfb_jax.engine.interior import method as interior
from fastfb_jax.engine.loop import Schedule
from fastfb_jax.engine.newton import schedule, system
from fastfb_jax.engine.solution import Status
from fastfb_jax.engine.start import Start, begin
from fastfb_jax.engine.state import RUNNING, Algorithm, Progress, SolverData
from fastfb_jax.linalg.operators import held_whole


def iterate(data: SolverData, start: Start, status: jax.Array, lipschitz: jax.Array) -> Progress:
    if data.options.algorithm is Algorithm.WORKING_SET:
        start, iterations = working_set.improve(data, start, status == RUNNING)
        return _rescued(data, begin(data, start, status, lipschitz)._replace(iterations=iterations))
    progress, first = begin(data, start, status, lipschitz), _first_schedule(data, start.warm is not None)
    if data.options.interior:
        return _with_interior(data, progress, first)
    return (rescaling.iterate if schedule.leads(data) else loop.iterate)(data, progress, first)


def resume(data: SolverData, progress: Progress) -> Progress:
    """Run the loop from any point, if its status is `RUNNING`. Its residuals may be unknown."""
    return _if_running(data, progress, Schedule(newton_below=settings.NEAR_SOLUTION))


def _rescued(data: SolverData, progress: Progress) -> Progress:
    progress = progress.ended(progress.current.residuals.total <= data.tol, Status.SOLVED)
    if data.options.rescue:
        return resume(data, progress)
    return progress.ended(progress.running, Status.MAX_ITER)


def _if_running(data: SolverData, progress: Progress, schedule: Schedule) -> Progress:
    def run(progress: Progress) -> Progress:
        structure = data.form.structure.replace(B=held_whole(data.form.structure.B))
        return loop.iterate(data.replace(form=data.form.replace(structure=structure)), progress, schedule)

    end = loops.when(progress.running, run, progress)
    # First-order steps can lose digits that they never win back.
    worse = (end.status == Status.MAX_ITER) & (progress.current.residuals.total < end.current.residuals.total)
    return end._replace(current=loops.select(worse, progress.current, end.current))


def _first_schedule(data: SolverData, warm: bool) -> Schedule:
    form, options = data.form, data.options
    # From a cold start, a sparse problem goes straight to its interior-point steps.
    sparse = options.interior and (form.separable or system.has_sparse_factor(form))
    if reweighting.applies(form, data.splitting, options, data.in_blocks) and (warm or not sparse):
        steps = reweighting.length(form, options)
        return Schedule(newton_below=jnp.inf if warm else None, identification=steps)
    return Schedule(newton_below=0.0 if warm else None)


def _with_interior(data: SolverData, progress: Progress, first: Schedule) -> Progress:
    """A first pass of the loop is often enough: for a warm start, small cones or a loose tolerance."""
    steps = first.identification or choice.first_pass(data)
    if not steps:
        progress = progress.ended(progress.current.residuals.total <= data.tol, Status.SOLVED)
        return _rescued(data, _interior(data, progress))
    first = first._replace(pause=steps)
    polishes = bool(first.identification) or choice.polishes_first_pass(data.form)
    if not data.options.rescue:
        unpolished = data.replace(options=data.options._replace(polish=polishes))
        return _rescued(data, _interior(data, loop.iterate(unpolished, progress, first)))

    def turn(carry: tuple[jax.Array, Progress]) -> tuple[jax.Array, Progress]:
        last, progress = carry
        schedule = Schedule(
            newton_below=jnp.where(last, settings.NEAR_SOLUTION, first.newton_below or 0.0),
            identification=first.identification and jnp.where(last, 0, first.identification),
            pause=jnp.where(last, data.options.max_iter, steps),
            attempts=last | polishes,
        )
        progress = _interior(data, progress, last)
        return jnp.asarray(True), _if_running(data, progress, schedule)

    # The first pass and the rescue are two turns of one loop, so that they are compiled once.
    return loops.repeat(turn, (jnp.asarray(False), progress), 2)[1]


def _interior(data: SolverData, progress: Progress, wanted: jax.Array | bool = True) -> Progress:
    """A CPU holds the factor of only one instance of a block at a time."""
    run = batching.instancewise(interior.iterate) if data.in_blocks else interior.iterate
    return loops.when(wanted & progress.running, lambda progress: run(data, progress), progress)
