"""The order of a solve's stages. Each takes only the instances that those before it left unsolved.

1. An opening: the working set, or reweighted ADMM.
2. Where a factorisation is dear, a first pass of the general loop, which costs a few of them.
3. Interior-point steps.
4. The general loop, which alone has a proof of convergence for every problem.
"""

import functools

import jax
import jax.numpy as jnp

from fastfb_jax.base import batching, loops
from fastfb_jax.engine import loop, reweighted, working_set
from fastfb_jax.engine.interior import choice
from fastfb_jax.engine.interior import method as interior
from fastfb_jax.engine.solution import Status
from fastfb_jax.engine.start import Start, begin
from fastfb_jax.engine.state import RUNNING, Progress, SolverData
from fastfb_jax.linalg import operators
from fastfb_jax.splittings.base import lipschitz_bounds


def iterate(data: SolverData, start: Start, status: jax.Array, lipschitz: jax.Array) -> Progress:
    form, options, warm = data.form, data.options, False
    opens = reweighted.applies(form, data.splitting, options, data.in_blocks)
    opens_cold = opens and reweighted.suits_cold_start(form, options)
    if working_set.applies(form, options):
        start, iterations = working_set.improve(data, start, status == RUNNING)
        progress = begin(data, start, status, lipschitz)._replace(iterations=iterations)
    elif opens_cold or (opens and start.warm is not None):
        progress = reweighted.iterate(data, begin(data, start, status, lipschitz), start.warm)
    else:
        progress, warm = begin(data, start, status, lipschitz), start.warm is not None
        if not (warm or options.interior):
            return _general(data, False, None, progress)
    progress = progress.ended(progress.current.residuals.total <= data.tol, Status.SOLVED)
    if options.easy_only:
        if options.interior and not opens_cold:
            progress = _first_of_the_rest(data, warm, progress)
        return progress.ended(progress.running, Status.MAX_ITER)
    return _the_rest(data, warm, progress) if options.interior else _if_running(data, warm, None, progress)


def _first_of_the_rest(data: SolverData, warm: bool, progress: Progress) -> Progress:
    if not (steps := choice.first_pass(data)):
        return _interior(data, progress)
    data = data.replace(options=data.options._replace(polish=choice.polishes_first_pass(data.form)))
    return _if_running(data, warm, jnp.int32(steps), progress)


def _the_rest(data: SolverData, warm: bool, progress: Progress) -> Progress:
    """Stages 2 and 4 are two turns of one loop, so that they are compiled once."""

    def turn(carry: tuple[jax.Array, Progress]) -> tuple[jax.Array, Progress]:
        last, progress = carry
        begun = loops.when(last & progress.running, functools.partial(_interior, data), progress)
        pause = jnp.where(last, jnp.int32(data.options.max_iter), steps) if steps else None
        end = _if_running(data, warm, pause, begun)
        # First-order steps can lose digits that they never win back.
        worse = (end.status == Status.MAX_ITER) & (
            begun.current.residuals.total < end.current.residuals.total
        )
        return jnp.asarray(True), end._replace(current=loops.select(worse, begun.current, end.current))

    steps = choice.first_pass(data)
    if not steps:
        return turn((jnp.asarray(True), progress))[1]
    return loops.repeat(turn, (jnp.asarray(False), progress), 2)[1]


def _interior(data: SolverData, progress: Progress) -> Progress:
    """A CPU holds the factor of only one instance of a block at a time."""
    return (batching.instancewise(interior.iterate) if data.in_blocks else interior.iterate)(data, progress)


def _if_running(data: SolverData, warm: bool, pause: jax.Array | None, progress: Progress) -> Progress:
    return loops.when(progress.running, functools.partial(_general, data, warm, pause), progress)


def _general(data: SolverData, warm: bool, pause: jax.Array | None, progress: Progress) -> Progress:
    if data.setup.is_deferred:
        setup = data.splitting.setup(data.form.structure, data.setup.scaling, data.in_blocks)
        data = data.replace(setup=operators.for_blocks(setup) if data.in_blocks else setup)
        lipschitz = lipschitz_bounds(data.form, setup, progress.current.point.x).upper
        progress = progress._replace(steps=progress.steps._replace(lipschitz=lipschitz))
    return loop.iterate(data, progress, warm, pause)
