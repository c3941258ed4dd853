"""What the solver's loop carries: the part that stays fixed, and the part that moves."""

from typing import NamedTuple

import jax

from fastfb_jax.base.struct import PyTree, Struct, static
from fastfb_jax.engine.monitor import Monitor
from fastfb_jax.engine.residuals import Gauge, Residuals
from fastfb_jax.methods.base import Method, State
from fastfb_jax.problems.form import Form, Point
from fastfb_jax.splittings.base import Setup, Split, Splitting, Steps

# The status of an instance that has none yet.
RUNNING = -1
# Steps between two checks.
CHUNK = 25
DEFAULT_MAX_ITER = 100_000


class Options(NamedTuple):
    """The choices that fix the compiled program."""

    max_iter: int
    scale: bool
    restart: bool
    adapt: bool
    polish: bool
    schedule_momentum: bool = False
    precision: str | None = None


class Job(Struct):
    """One instance, with everything that stays fixed while it is solved."""

    form: Form
    gauge: Gauge
    setup: Setup
    method: Method
    splitting: Splitting
    tol: jax.Array
    monitor: Monitor | None
    options: Options = static()
    in_blocks: bool = static()  # whether a batch shares the products of each step

    @property
    def backtracks(self) -> bool:
        """Whether the steps rest on a Lipschitz constant that may be wrong."""
        return not (self.form.structure.quadratic or self.splitting._fixed)

    def factor(self, steps: Steps) -> PyTree:
        return self.splitting._factor(self.form.structure, self.setup, steps)

    def split(self, steps: Steps, factor: PyTree, near: Point) -> Split:
        return self.splitting._bind(self.form, self.setup, steps, self.method.step_limit(), factor, near)


class Reading(NamedTuple):
    """A point with its residuals, after some number of steps."""

    point: Point
    residuals: Residuals
    steps: jax.Array


class Progress(NamedTuple):
    """The loop's state between two chunks."""

    status: jax.Array
    now: Reading
    anchor: Reading  # at the last restart
    state: State
    sizes: Steps
    factor: PyTree
    restart: jax.Array
    refactor: jax.Array
    next_polish: jax.Array
    record: tuple[jax.Array, jax.Array]  # the lowest residual, and when it was set
    retreats: jax.Array  # chunks in a row that were undone
    steepest: jax.Array  # the direction in which a general forward map bends most
    ray: jax.Array
    farkas: jax.Array
    # A ray proves unboundedness only if the problem is feasible, so after one the objective is dropped.
    seeking_feasibility: jax.Array
