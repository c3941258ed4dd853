"""Solving a problem."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fastfb_jax.api import assertions, eager
from fastfb_jax.api.forward import forward
from fastfb_jax.api.prepare import asks_moderate_accuracy, choices, fitting, may_rewrite
from fastfb_jax.api.progress import as_monitor
from fastfb_jax.autodiff.rule import Backward, differentiable
from fastfb_jax.base import loops, meshes, platform, settings
from fastfb_jax.base.ambient import relaxed
from fastfb_jax.base.checks import as_count, as_positive, as_scalar, as_switch, is_traced
from fastfb_jax.base.struct import PyTree, Scalar
from fastfb_jax.compat.closures import holds_opaque
from fastfb_jax.compat.tracing import is_eager
from fastfb_jax.engine import binding, monitor, reporting
from fastfb_jax.engine.plan import default_method
from fastfb_jax.engine.precision import Extended, check_precision, converted
from fastfb_jax.engine.run import Instance, Prepared
from fastfb_jax.engine.solution import Certificate, Solution, Status
from fastfb_jax.engine.start import Start
from fastfb_jax.engine.state import Algorithm, Options
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.linalg.tree import Layout
from fastfb_jax.methods.base import Method
from fastfb_jax.problems import faults
from fastfb_jax.problems.faults import Fault
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.standardise import as_start, check_problem, standardise
from fastfb_jax.problems.types import Problem
from fastfb_jax.splittings.base import Splitting


class _Request(NamedTuple):
    """The arguments of `solve` that may be traced."""

    method: Method | None
    splitting: Splitting | None
    tol: Scalar | None
    warm_start: Solution | None
    prepared: Prepared | Extended | None
    smoothing: Scalar | None
    progress: monitor.Monitor | None
    steps_admissible: Any = True


_fetch = relaxed(np.asarray)


class _Notes(NamedTuple):
    """What an eager call reads back, from one array."""

    status: Any
    fault: Any
    triangular: Any
    undecided: Any  # whether a rescue could go on


def solve(
    problem: Problem,
    x0: PyTree | None = None,
    *,
    method: Method | None = None,
    splitting: Splitting | None = None,
    tol: Scalar | None = None,
    max_iter: int = settings.MAX_ITER,
    warm_start: Solution | None = None,
    throw: bool = False,
    prepared: Prepared | Extended | None = None,
    scale: bool = True,
    restart: bool = True,
    adapt: bool = True,
    polish: bool = True,
    smoothing: Scalar | None = None,
    backward_steps: int | None = None,
    progress: bool | monitor.Monitor | Callable[[Any, Any], None] | None = None,
    precision: str | None = None,
    rescue: bool | None = None,
) -> Solution:
    """Solve a problem. It works under `jit`, `vmap` and every kind of derivative.

    `x`, `dual` and `objective` have implicit derivatives in every array of the problem, and in what its
    functions close over. An instance that is infeasible, unbounded, diverged or invalid has derivative zero.

    Args:
        problem: An `Inclusion`, `Composite` or `QP`.
        x0: The start. It is needed only where nothing else shows the variable's shape.
        method: The recursion. The default is `FastFB`, or `FastRFB` where the forward part is not known to be
            cocoercive. A large logistic regression takes `FISTA`.
        splitting: That of the first-order steps. By default it is `ADMM` where that applies, and else
            `PrimalDual` or `ForwardBackward`. Giving one rules out pivots and the other algorithms.
        tol: The bound on `Solution.residual`. The default is 1e-8 for float64 data, 1e-7 for float32 data
            that are solved in float64, and 1e-5 in float32 arithmetic. There it is 1e-4 for an image
            without a factor, whose `A` is a function and whose `g` is a penalty.
        max_iter: The most steps to take.
        warm_start: An earlier `Solution` to start from, or a `cold_start`. One that failed, except by
            `MAX_ITER`, is ignored.
        throw: Raise if the solve or its derivative fails, under `jit` too, at the cost of a host callback.
        prepared: The result of `prepare` for a problem with the same matrices.
        scale: Equilibrate rows and columns.
        restart: Restart the method's momentum when the residual says so.
        adapt: Rebalance primal and dual steps at each restart.
        polish: Try guarded Newton and interior-point steps, where the problem can be factorised.
        smoothing: κ > 0 differentiates a smoothed problem with the same solution, so that active bounds
            and LP vertices pass a gradient. Constraints become springs of stiffness 1/κ. For an LP with n
            variables and rows A, start at √(1 + ΣAᵢⱼ²/n), whatever the size of the costs.
        backward_steps: Differentiate only this many steps from the solution, with no linear solve.
            One step is the Jacobian-free gradient.
        progress: `True` or a `progress_bar()` shows a bar. A function is called on the host with the step
            count and the residual after each check.
        precision: The arithmetic inside the solver, `"float32"` or `"float64"`, whatever the data's dtype and
            `jax_enable_x64` are. By default float32 data are solved in float64, except on a TPU or an Apple
            GPU and in large matrix-free problems. Results keep the data's dtype.
        rescue: Whether the general loop goes on from a point that the planned algorithm left undecided.
            `True` compiles it into the program, and `False` never runs it. By default an eager call compiles
            it when it is needed, and a traced one holds it only if its algorithm is known to need it.

    Raises:
        ValueError: For a wrong shape or parameter, or known data that hold NaN.
        SolverError: With `throw=True`, if the status is not `SOLVED`. Otherwise an eager call warns.

    Example:
        >>> def total(q):
        ...     return fb.solve(fb.QP(jnp.eye(2), q, lb=0, ub=1.5)).x.sum()
        >>> value, slope = jax.value_and_grad(total)(jnp.array([-1.0, -2.0]))
        >>> print(value.round(6), slope.round(6) + 0)
        2.5 [-1.  0.]
    """
    check_problem(problem)
    binding.check_choices(method, splitting)
    _check_carried(warm_start, prepared, splitting)
    check_precision(precision)
    if smoothing is not None:
        smoothing = as_scalar(
            "smoothing", smoothing, lambda k: (k >= 0) & (k < np.inf), "non-negative and finite"
        )
        if backward_steps is not None:
            raise ValueError("smoothing and backward_steps are different derivatives; choose one.")
    backward_steps = None if backward_steps is None else as_count("backward_steps", backward_steps)
    max_iter = min(as_count("max_iter", max_iter), 2**30)
    aids = bool(scale), bool(restart), bool(adapt), bool(polish)
    options = Options(max_iter, *aids, precision=precision, rescue=as_switch("rescue", rescue))
    options, x0 = options._replace(started=x0 is not None or warm_start is not None), as_start(x0)
    watcher = as_monitor(progress)
    request = _Request(method, splitting, as_positive("tol", tol), warm_start, prepared, smoothing, watcher)
    # A closure is staged on the mesh of the arrays that it holds.
    stage = _stage if holds_opaque(problem) else meshes.automatic(_stage)
    solution, notes = stage(problem, x0, request, options, backward_steps, bool(throw))
    resolution = np.dtype(precision or solution.residual.dtype)
    reporting.warn_of_unreachable(tol, resolution)
    if is_traced(notes):
        if throw:
            found = _Notes(*notes)
            reporting.raise_if_failed(found.status, found.fault)
        return solution
    found = _Notes(*_fetch(notes).tolist())
    if found.triangular and not found.fault:
        reporting.warn_of_triangular()
    if found.status != Status.SOLVED:
        reporting.report(problem, x0, solution, Fault(found.fault), tol, resolution, throw)
    return solution


@relaxed
def _stage(
    problem: Problem, x0: PyTree, request: _Request, options: Options, backward_steps: int | None, throw: bool
) -> tuple[Solution, jax.Array]:
    like = None if request.warm_start is None else request.warm_start.x
    admissible = binding.check_steps(problem, x0, request.method or default_method, request.splitting, like)
    request = request._replace(steps_admissible=admissible)
    chosen = request.method, request.splitting, request.prepared
    moderate = asks_moderate_accuracy(options, request.tol, *chosen)
    # A closure hides its arrays from `jit`, so such a problem is staged before it goes in.
    rewrite = may_rewrite(*chosen)
    source = standardise(problem, x0, like, moderate, rewrite) if holds_opaque(problem) else (problem, x0)

    def run(solver: Callable[..., Any], rescue: bool | None) -> tuple[Solution, jax.Array]:
        asked = options._replace(rescue=rescue)
        return meshes.automatic(solver)(*source, request, asked, backward_steps, throw)

    if not is_eager():
        return loops.varying_only_as((source, request), run(_optimised, options.rescue))
    # A monitor should hear of one run.
    if options.rescue or (request.progress and options.rescue is None):
        return run(_optimised, True)
    past = eager.history((source, request), options, lambda: _takes_pivots(options, *source, request))
    if not past.rescued:
        past.unoptimised_calls -= 1
        solution, notes = run(_unoptimised if past.unoptimised_calls >= 0 else _optimised, False)
        if options.rescue is False or not _Notes(*np.asarray(notes)).undecided:
            return solution, notes
        past.rescued = True
    return run(_optimised, True)


def _standard(source: Problem | Form, x0: PyTree, request: _Request) -> tuple[Form, jax.Array]:
    like = None if request.warm_start is None else request.warm_start.x
    rewrite = may_rewrite(request.method, request.splitting, request.prepared)
    return (source, x0) if isinstance(source, Form) else standardise(source, x0, like, rewrite=rewrite)


def _takes_pivots(options: Options, *arguments: PyTree) -> bool:
    found = []

    def plan(source: Problem | Form, x0: PyTree, request: _Request) -> None:
        form, _ = _standard(source, x0, request)
        found.append(choices(form, options, request.method, request.splitting, request.prepared).plans)

    jax.eval_shape(meshes.automatic(plan), *arguments)
    return found[0][platform.whose_code("cpu")].algorithm is Algorithm.ACTIVE_SET


def _check_carried(warm_start: Any, prepared: Any, splitting: Splitting | None) -> None:
    if not isinstance(warm_start, Solution | None):
        raise TypeError(
            f"warm_start must be a Solution, not a {type(warm_start).__name__}. Pass a point as x0."
        )
    if not isinstance(prepared, Prepared | Extended | None):
        raise TypeError(f"prepared must come from prepare(problem), but is a {type(prepared).__name__}.")
    if prepared is not None and splitting is not None:
        raise ValueError("prepared fixes the splitting; give splitting to prepare instead.")


def _solve(
    source: Problem | Form,
    x0: PyTree,
    request: _Request,
    options: Options,
    backward_steps: int | None,
    throw: bool,
) -> tuple[Solution, jax.Array]:
    warm_start, prepared = request.warm_start, request.prepared
    form, x = _standard(source, x0, request)
    form = loops.varying(form)
    checked = form if assertions.has_checks(form) else None
    form = assertions.unchecked(form) if checked else form
    options, splitting, plans = chosen = choices(form, options, request.method, request.splitting, prepared)
    method = (request.method or default_method(form, splitting))._tuned(splitting.has_forward(form))
    binding.check_pair(form, method, splitting)
    # A TPU's differs, but `Arithmetic.run` sees to that.
    arithmetic, prepared = plans["cpu"].arithmetic, fitting(form, chosen, prepared)
    method, splitting, smoothing = tree.cast((method, splitting, request.smoothing), form.dtype)
    tol = None if request.tol is None else jnp.asarray(request.tol, form.dtype)

    frozen, x, tol, smoothing, warm_start = lax.stop_gradient((form, x, tol, smoothing, warm_start))
    admissible = jnp.logical_and(method._admissible(), request.steps_admissible) & (tol is None or tol > 0)
    for step in jax.tree.leaves(splitting):
        admissible &= step > 0
    fault = faults.fault_if(~admissible, Fault.BAD_PARAMETER)
    instance = Instance(
        form=form,
        start=_start(frozen, x, warm_start),
        method=method,
        tol=tol,
        fault=fault,
        progress=request.progress,
    )
    exact = forward(plans, options, *loops.varying((instance, splitting, prepared)))
    outcome = converted(exact.high, exact.high.residual.dtype, form.dtype)
    pivoting = tuple(name for name, plan in plans.items() if plan.algorithm is Algorithm.ACTIVE_SET)
    monitor.close(request.progress, outcome.iterations, outcome.residual)
    x, dual, objective = arithmetic.run(
        functools.partial(_differentiable, backward_steps, throw, pivoting, plans["cpu"].tol),
        form,
        exact,
        tol,
        smoothing,
    )
    if checked:
        assertions.check(checked, instance.start.x, x)

    variable, image = form.f.layout.unflatten, form.g.layout.unflatten
    ray, farkas = form.split(outcome.certificate)
    solution = Solution(
        x=variable(x),
        dual=image(dual),
        objective=objective,
        residual=outcome.residual,
        iterations=outcome.iterations,
        status=outcome.status,
        certificate=Certificate(x=variable(ray), dual=image(farkas)),
        step_ratio=outcome.primal_weight,
    )
    triangular = faults.looks_triangular(frozen.structure.P)
    notes = _Notes(
        status=outcome.status, fault=outcome.fault, triangular=triangular, undecided=outcome.undecided
    )
    return solution, jnp.stack([jnp.asarray(note, jnp.int32) for note in notes])


_STATIC = "options", "backward_steps", "throw"
_optimised = jax.jit(_solve, static_argnames=_STATIC)
_unoptimised = jax.jit(_solve, static_argnames=_STATIC, compiler_options=eager.UNOPTIMISED)


def _differentiable(
    steps: int | None,
    throw: bool,
    pivoting: tuple[str, ...],
    default_tol: float,
    form: Form,
    outcome: Extended,
    tol: Any,
    smoothing: Any,
) -> tuple[jax.Array, jax.Array, Any]:
    tol = jnp.asarray(default_tol if tol is None else tol, form.dtype)
    x, dual, objective = differentiable(form, outcome.high, Backward(tol, smoothing, steps, throw, pivoting))
    return x, form.reported_dual(x, dual, outcome.high.status <= Status.MAX_ITER), objective


def _start(form: Form, x: jax.Array, warm_start: Solution | None) -> Start:
    if warm_start is None:
        return Start(x)
    given, needed = (Layout.of(warm_start.x), Layout.of(warm_start.dual)), (form.f.layout, form.g.layout)
    if given != needed:
        raise ValueError(
            f"warm_start has x and dual shaped {given[0]} and {given[1]}, "
            f"but this problem needs {needed[0]} and {needed[1]}."
        )
    vectors = (
        form.f.layout.flatten(warm_start.x),
        form.g.layout.flatten(warm_start.dual),
        warm_start.step_ratio,
    )
    earlier, dual, weight = (jnp.asarray(vector, form.dtype) for vector in vectors)
    *sums, size = tally(sums=[earlier, dual], peaks=[earlier])
    # A point that was neither stepped to nor measured is a `cold_start`. It lends only its x0, if it has one.
    cold = jnp.logical_and(warm_start.iterations == 0, warm_start.residual == jnp.inf)
    usable = warm_start.status <= Status.MAX_ITER
    warm = usable & ~cold & jnp.isfinite(sum(sums))
    x = jnp.where(warm | (usable & cold & (size != 0)), earlier, x)
    return Start(x=x, warm=warm, dual=form.own_dual(dual), primal_weight=weight)
