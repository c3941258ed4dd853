"""Runs the planned algorithm: a working set, interior-point steps or the general loop.

If the plan holds a rescue, the general loop then takes the instances that are left undecided. `run` starts
the pivots itself, and comes here only to `resume` after them.
"""

import functools

import jax
import jax.numpy as jnp

from fastfb_jax.base import batching, loops, settings
from fastfb_jax.engine import loop, rescaling, reweighting, working_set
from fastfb_jax.engine.interior import choice
from fastfb_jax.engine.interior import method as interior
from fastfb_jax.engine.loop import Schedule
from fastfb_jax.engine.newton import schedule
from fastfb_jax.engine.solution import Status
from fastfb_jax.engine.start import Start, begin
from fastfb_jax.engine.state import RUNNING, Algorithm, Progress, SolverData
from fastfb_jax.linalg.operators import held_whole


def iterate(data: SolverData, start: Start, status: jax.Array, lipschitz: jax.Array) -> Progress:
    if data.options.algorithm is Algorithm.WORKING_SET:
        start, iterations = working_set.improve(data, start, status == RUNNING)
        return _rescued(data, begin(data, start, status, lipschitz)._replace(iterations=iterations))
    progress, warm = begin(data, start, status, lipschitz), start.warm is not None
    if data.options.interior:
        return _rescued(data, _with_interior(data, progress, warm))
    return (rescaling.iterate if schedule.leads(data) else loop.iterate)(
        data, progress, _first_schedule(data, warm)
    )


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
    if reweighting.applies(data.form, data.splitting, data.options, data.in_blocks):
        steps = reweighting.length(data.form, data.options)
        return Schedule(newton_below=jnp.inf if warm else None, identification=steps)
    return Schedule(newton_below=0.0 if warm else None)


def _with_interior(data: SolverData, progress: Progress, warm: bool) -> Progress:
    """Interior-point steps. Beside a dear factor a pass of the loop comes first, and is often enough."""
    if steps := choice.first_pass(data):
        options = data.options._replace(polish=choice.polishes_first_pass(data.form))
        first = Schedule(newton_below=0.0 if warm else None, pause=steps)
        progress = loop.iterate(data.replace(options=options), progress, first)
    elif not (warm or data.options.rescue):
        # A cold start is not read, so its prox need not be compiled.
        point = jax.tree.map(jnp.zeros_like, progress.current.point)
        progress = progress._replace(current=progress.current._replace(point=point))
    run = functools.partial(interior.iterate, warm=warm and not steps)
    # A CPU holds the factor of only one instance of a block at a time.
    end = (batching.instancewise(run) if data.in_blocks else run)(data, progress)
    return interior.handed_over(data, progress, end) if data.options.rescue else end
