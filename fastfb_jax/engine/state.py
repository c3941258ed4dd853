"""What the solver's loop carries: the part that stays fixed, and the part that moves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base.struct import PyTree, Struct, static
from fastfb_jax.engine.monitor import Monitor
from fastfb_jax.engine.residuals import Residuals, Tangent
from fastfb_jax.engine.scales import ResidualScales
from fastfb_jax.engine.solution import Status
from fastfb_jax.linalg.operators import seldom_used
from fastfb_jax.methods.base import Method, State
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.point import Point
from fastfb_jax.splittings.base import Setup, Split, Splitting, Steps

# The status of an instance that has none yet.
RUNNING = -1


class Options(NamedTuple):
    """The choices that fix the compiled program."""

    max_iter: int
    scale: bool
    restart: bool
    adapt: bool
    polish: bool
    schedule_momentum: bool = False
    precision: str | None = None
    # Leave out what only hard problems need, and end with `MAX_ITER` where it would start.
    easy_only: bool = False


class SolverData(Struct):
    """One instance, with everything that stays fixed while it is solved."""

    form: Form
    scales: ResidualScales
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
        return not (self.form.structure.quadratic or self.splitting.fixed)

    @property
    def adapts(self) -> bool:
        """Whether the primal weight is revised regularly."""
        return self.options.adapt and self.options.restart and not self.splitting.fixed

    def factor(self, steps: Steps) -> PyTree:
        return self.splitting.factor(self.form.structure, self.setup, steps)

    def split(self, steps: Steps, factor: PyTree, near: Point) -> Split:
        limit = self.method.step_limit()
        split = self.splitting.bind(seldom_used(self.form), self.setup, steps, limit, factor, near)
        return split.replace(form=self.form).for_inner_loop()


class Checked(NamedTuple):
    """A point with its residuals."""

    point: Point
    residuals: Residuals


class LoopState(NamedTuple):
    """The loop's state between two chunks."""

    status: jax.Array
    iterations: jax.Array
    current: Checked
    anchor: Point  # at the last restart
    anchor_tangent: Tangent
    anchored_at: jax.Array
    method_state: State
    steps: Steps
    factor: PyTree
    restart: jax.Array
    refactor: jax.Array
    next_newton: jax.Array
    lowest: jax.Array  # residual
    lowest_at: jax.Array
    certificate: jax.Array  # a ray, and then Farkas weights
    # A ray proves unboundedness only if the problem is feasible, so after one the objective is dropped.
    seeking_feasibility: jax.Array
    backtracks: jax.Array | None  # chunks in a row that were undone
    steepest: jax.Array | None  # the direction in which a general forward map bends most

    @property
    def running(self) -> jax.Array:
        return self.status == RUNNING

    def ended(self, condition: jax.Array, status: Status) -> "LoopState":
        """With this status if `condition` holds and there is none yet."""
        return self._replace(status=jnp.where(condition & self.running, jnp.int32(status), self.status))
