"""What the solver's loop carries: the part that stays fixed, and the part that moves."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base.refill import Lanes
from fastfb_jax.base.struct import PyTree, Struct, static
from fastfb_jax.engine.monitor import Monitor
from fastfb_jax.engine.newton import system
from fastfb_jax.engine.precision import is_large_and_matrix_free
from fastfb_jax.engine.residuals import Residuals, Tangent
from fastfb_jax.engine.scales import ResidualScales
from fastfb_jax.engine.solution import Status
from fastfb_jax.linalg.operators import seldom_used
from fastfb_jax.methods.base import Method, State
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.point import Point
from fastfb_jax.splittings.base import Setup, Split, Splitting, Steps

# Instances that share large matrices go in such blocks, which makes each product a fast matrix product.
BLOCK = 64
# The numbers of the instances that go together: what a CPU's cache holds, and what keeps an accelerator busy.
CPU_ENTRIES = 2**14
ACCELERATOR_ENTRIES = 2**19

# The status of an instance that has none yet.
RUNNING = -1


class Algorithm(enum.Enum):
    ACTIVE_SET = "Proximal steps with active-set pivots"
    INTERIOR = "Interior-point steps"
    WORKING_SET = "A working set of columns"
    FAST_FB = "First-order steps"


class Options(NamedTuple):
    """The choices that fix the compiled program."""

    max_iter: int
    scale: bool
    restart: bool
    adapt: bool
    polish: bool
    # Whether the method and the splitting are the solver's own choice.
    default: bool = False
    precision: str | None = None
    # Whether the general loop goes on from a point that another algorithm left undecided.
    # Without it, such a solve ends there with `MAX_ITER`.
    rescue: bool | None = None
    started: bool = False  # whether the user gave a start
    # The plan's, once there is one.
    algorithm: Algorithm | None = None

    @property
    def interior(self) -> bool:
        return self.algorithm is Algorithm.INTERIOR

    @property
    def all_defaults(self) -> bool:
        """Whether the solver chooses the algorithm, with all its aids."""
        return self.default and self.scale and self.restart and self.adapt and self.polish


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

    @property
    def checks_seldom(self) -> bool:
        """Whether rounds grow longer. Newton attempts and backtracking need every check."""
        return (
            is_large_and_matrix_free(self.form, self.splitting, self.options.polish) and not self.backtracks
        )

    def lanes(self) -> Lanes:
        """How a batch takes its turns."""
        if self.monitor is not None:
            # It hears of the whole batch at once.
            return Lanes(cpu=None, accelerator=None, on_cpu=False)
        entries = system.entries(self.form, self.in_blocks)
        return Lanes(
            cpu=BLOCK if self.in_blocks else max(CPU_ENTRIES // entries, 1),
            accelerator=max(ACCELERATOR_ENTRIES // entries, 1),
            on_cpu=system.is_small(self.form) or self.in_blocks,
        )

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


class Progress(NamedTuple):
    """What one stage of a solve hands to the next."""

    status: jax.Array
    iterations: jax.Array
    current: Checked
    steps: Steps
    certificate: jax.Array
    seeking_feasibility: jax.Array
    prox_steps: jax.Array | None = None  # under which the point was found, if they differ within a block

    @property
    def running(self) -> jax.Array:
        return self.status == RUNNING

    def ended(self, condition: jax.Array, status: Status) -> "Progress":
        return self._replace(status=_ended(self.status, condition, status))


def first_ending(conditions: dict[Status, jax.Array]) -> jax.Array:
    status = jnp.asarray(RUNNING, jnp.int32)
    for code, condition in reversed(conditions.items()):
        status = jnp.where(condition, jnp.int32(code), status)
    return status


def _ended(old: jax.Array, condition: jax.Array, status: Status) -> jax.Array:
    return jnp.where(condition & (old == RUNNING), jnp.int32(status), old)


class LoopState(NamedTuple):
    """The loop's state between two chunks."""

    status: jax.Array
    iterations: jax.Array
    current: Checked
    anchor: Point  # at the last restart
    anchor_tangent: Tangent
    anchored_at: jax.Array
    contraction: jax.Array  # of the tangent residual in a chunk, in the slowest epoch so far
    method_state: State
    steps: Steps
    factor: PyTree
    restart: jax.Array
    refactor: jax.Array
    factors: jax.Array | None  # of ADMM's weights, against the plain ones
    identification: jax.Array | None  # the number of steps for which those hold
    newton_first: jax.Array | None  # whether the start goes to the Newton steps as it is
    next_newton: jax.Array
    pause: jax.Array | None  # the number of steps after which another stage has its turn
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

    @property
    def identifying(self) -> jax.Array:
        assert self.identification is not None
        return self.iterations < self.identification

    def proceeds(self) -> jax.Array:
        return self.running if self.pause is None else self.running & (self.iterations < self.pause)

    def ended(self, condition: jax.Array, status: Status) -> "LoopState":
        """With this status if `condition` holds and there is none yet."""
        return self._replace(status=_ended(self.status, condition, status))
