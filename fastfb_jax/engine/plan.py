"""The choice of how a problem is solved. It is made on the host, from shapes and options alone.

`solve`, `prepare` and `explain` all read it.
"""

from typing import Any, NamedTuple

import numpy as np

from fastfb_jax.base import settings
from fastfb_jax.base.batching import Batch
from fastfb_jax.base.struct import instances
from fastfb_jax.engine import binding, working_set
from fastfb_jax.engine.interior import choice as interior
from fastfb_jax.engine.newton import system
from fastfb_jax.engine.precision import (
    DOUBLE,
    SINGLE,
    Arithmetic,
    follows_the_arithmetic,
    is_large_and_matrix_free,
)
from fastfb_jax.engine.scales import MODERATE_TOL, default_tol
from fastfb_jax.engine.state import Algorithm, Options
from fastfb_jax.linalg.operators import MatrixFree, Sparse
from fastfb_jax.methods.base import Method
from fastfb_jax.methods.fast_fb import FastFB
from fastfb_jax.methods.fast_rfb import OnDemandFastRFB
from fastfb_jax.methods.fista import FISTA
from fastfb_jax.methods.generalised import EARLY, LATE, GeneralisedFastFB, OnDemandFastFB
from fastfb_jax.methods.tseng import Tseng
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.pieces import is_piecewise
from fastfb_jax.splittings import admm
from fastfb_jax.splittings.admm import ADMM
from fastfb_jax.splittings.base import Splitting
from fastfb_jax.splittings.exact import ExactResolvent
from fastfb_jax.splittings.forward_backward import ForwardBackward
from fastfb_jax.splittings.linearised import Linearised
from fastfb_jax.splittings.primal_dual import PrimalDual

# From this many entries on, shared matrices are worth multiplying with a block of instances at once.
LARGE_MATRICES = 2**16
# Beside a forward step, late momentum takes fewer steps.
FORWARD_ALPHA = 30.0


class Limits(NamedTuple):
    """The largest problem that takes pivots."""

    variables: int
    sparse_variables: int  # where interior-point steps, which take long to compile, are the other choice
    entries: int  # of the matrices, as dense ones


# From `benchmarks.pivots` and the GPU census. An accelerator's batch waits for the instance with most pivots.
PIVOTING_LIMITS = {"cpu": Limits(64, 200, 2**17)} | dict.fromkeys(("gpu", "tpu"), Limits(24, 24, 2**11))
# `max_iter` must leave this many pivots for each row and column. Few problems take half as many.
_PIVOTS_PER_ROW = 4


class Reasons(NamedTuple):
    algorithm: str
    splitting: str
    precision: str
    rescue: str


class Plan(NamedTuple):
    algorithm: Algorithm
    splitting: type[Splitting]
    kkt: str | None  # the factorisation behind the resolvent, or else behind the second-order steps
    arithmetic: Arithmetic
    batch: Batch
    reusing_batch: Batch  # where the instances share their matrices
    rescue: bool
    tol: float  # the default
    reasons: Reasons


def plan(
    form: Form, options: Options, platform: str, splitting: Splitting | None = None, prepared_in: Any = None
) -> Plan:
    """`splitting` is the user's choice, and `prepared_in` the dtype of a `Prepared` that was passed."""
    chosen, why_splitting = _splitting(form, splitting)
    arithmetic, why_precision = _arithmetic(form, options, platform, chosen, prepared_in)
    algorithm, why = _algorithm(form, options, platform)
    rescue, why_rescue = _rescue(algorithm, options.rescue, arithmetic)
    if algorithm is Algorithm.ACTIVE_SET:
        chosen, why_splitting = ExactResolvent(), "the pivots find the whole resolvent"
    batches = _batches(form, platform, algorithm)
    reasons = Reasons(why, why_splitting, why_precision, why_rescue)
    kkt = _kkt(form, options, algorithm, chosen)
    moderate = (
        arithmetic.inner == SINGLE
        and form.restores_image
        and is_large_and_matrix_free(form, chosen, options.polish)
    )
    tol = MODERATE_TOL if moderate else default_tol(arithmetic.inner, arithmetic.data)
    return Plan(algorithm, type(chosen), kkt, arithmetic, *batches, rescue, tol, reasons)


def _algorithm(form: Form, options: Options, platform: str) -> tuple[Algorithm, str]:
    if not options.all_defaults:
        return Algorithm.FAST_FB, "an option chooses the steps or turns off one of their aids"
    obstacle = _against_pivots(form, options, platform)
    if obstacle is None:
        return Algorithm.ACTIVE_SET, "the problem is small, and piecewise linear-quadratic"
    if working_set.applies(form, options):
        return Algorithm.WORKING_SET, "the matrices are wide, and the solution is likely to be sparse"
    if interior.applies(form, options):
        return Algorithm.INTERIOR, "the problem is sparse, or has a cone or a logarithm"
    return Algorithm.FAST_FB, obstacle


def _against_pivots(form: Form, options: Options, platform: str) -> str | None:
    (rows, size), limits = form.K.shape, PIVOTING_LIMITS[platform]
    if not (form.has_objective and form.structure.quadratic and is_piecewise(form)):
        return "the problem is not piecewise linear-quadratic"
    if not (form.has_curvature or rows):
        return "there is no matrix to pivot on"
    fits = size <= limits.variables or (size <= limits.sparse_variables and interior.applies(form, options))
    if not fits or size * (size + rows + form.c.size) > limits.entries:
        return f"the problem is too large for pivots on {'a CPU' if platform == 'cpu' else 'an accelerator'}"
    if options.max_iter < 2 * settings.CHUNK + _PIVOTS_PER_ROW * (size + rows):
        return "max_iter leaves too few steps for pivots"
    return None


def _rescue(algorithm: Algorithm, asked: bool | None, arithmetic: Arithmetic) -> tuple[bool, str]:
    if algorithm is Algorithm.FAST_FB:
        return False, "these steps are the general loop"
    if asked is not None:
        return asked, "as asked"
    if algorithm is Algorithm.ACTIVE_SET:
        return False, "the pivots decide such problems alone"
    if algorithm is Algorithm.INTERIOR and arithmetic.inner == DOUBLE:
        return False, "in float64, interior-point steps decide such problems alone"
    return True, "this algorithm alone leaves some problems undecided"


def loop_splitting(form: Form, given: Splitting | None) -> Splitting:
    """That of the general loop, which is also the rescue's."""
    return _splitting(form, given)[0]


def _splitting(form: Form, given: Splitting | None) -> tuple[Splitting, str]:
    if given is not None:
        return given.tuned(form), "it was asked for"
    if form.structure.quadratic and (form.has_curvature or form.b.size):
        if admm.analyse(form.structure).pays:
            return ADMM(), "h is absent or quadratic, and the problem is small enough to factorise"
        return PrimalDual().tuned(form), _why_not_factorised(form)
    why = "there is no matrix to factorise" if form.structure.quadratic else "h is not quadratic"
    why = why if form.has_objective else "an inclusion has no objective"
    return binding.published_splitting(form).tuned(form), why


def _why_not_factorised(form: Form) -> str:
    if system.can_factorise(form):
        return "a factorisation costs as much as many steps"
    maps = form.structure.kkt_system().maps
    unknown = any(m.places is None for m in (*instances(Sparse, maps), *instances(MatrixFree, maps)))
    why = (
        "a matrix has a pattern that is traced, unreadable or huge" if unknown else "its factor would not fit"
    )
    return f"the problem is too large to factorise: {why}"


def _kkt(form: Form, options: Options, algorithm: Algorithm, splitting: Splitting) -> str | None:
    if algorithm is Algorithm.ACTIVE_SET:
        return f"an inverse Cholesky factor of order {form.K.shape[1]}, which each pivot updates"
    if algorithm is Algorithm.FAST_FB and isinstance(splitting, ADMM):
        return admm.analyse(form.structure).description
    return system.analyse(form).description if options.polish and system.can_factorise(form) else None


def _arithmetic(
    form: Form, options: Options, platform: str, splitting: Splitting, prepared_in: Any
) -> tuple[Arithmetic, str]:
    data = np.dtype(form.dtype)
    if options.precision is not None:
        return Arithmetic(data, np.dtype(options.precision), False), "as asked"
    inner: np.dtype[Any]
    if data == DOUBLE:
        inner, why = DOUBLE, "which is the default"
    elif platform == "tpu":
        inner, why = SINGLE, "because this device has no float64"
    elif prepared_in is not None:
        inner, why = prepared_in, "as prepared"
    elif is_large_and_matrix_free(form, splitting, options.polish):
        inner, why = SINGLE, "because the work is in large matrix-free products"
    elif not follows_the_arithmetic(form):
        inner, why = SINGLE, "because one of your functions calls code that has no other"
    else:
        inner, why = DOUBLE, "which is the default"
    return Arithmetic(data, inner, True), why


def _batches(form: Form, platform: str, algorithm: Algorithm) -> tuple[Batch, Batch]:
    """A CPU vectorises only where a step's time is overhead, or where that shares large products."""
    if platform != "cpu" or (algorithm is not Algorithm.ACTIVE_SET and system.is_small(form)):
        return Batch.TOGETHER, Batch.TOGETHER
    if algorithm is Algorithm.ACTIVE_SET:
        return Batch.NATIVE, Batch.NATIVE
    return Batch.IN_TURN, Batch.TOGETHER if has_large_matrices(form) else Batch.IN_TURN


def has_large_matrices(form: Form) -> bool:
    return sum(m.stored for m in form.structure.kkt_system().maps) >= LARGE_MATRICES


def default_method(form: Form, splitting: Splitting) -> Method:
    if isinstance(splitting, Linearised):
        # Multipliers of constraints, and all of an LP's iterates, circle their limit. Momentum damps that.
        return GeneralisedFastFB(*(LATE if form.has_curvature and form.g.is_finite else EARLY))
    if not splitting.has_forward(form):
        return OnDemandFastFB()
    if splitting.fixed:
        # The methods that admit the longest steps.
        return FastFB() if splitting.cocoercive(form) else Tseng()
    if form.structure.logistic and type(splitting) is ForwardBackward:
        return FISTA()
    undeclared = form.field is not None and form.lipschitz is None
    return FastFB(FORWARD_ALPHA) if splitting.cocoercive(form) and not undeclared else OnDemandFastRFB()
