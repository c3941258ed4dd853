"""Running a method exactly as published, for study."""

import functools
from collections.abc import Callable, Mapping

import jax
import numpy as np

from fastfb_jax.api import assertions
from fastfb_jax.base import loops, meshes, platform
from fastfb_jax.base.ambient import relaxed
from fastfb_jax.base.checks import as_count
from fastfb_jax.base.struct import PyTree, Scalar, Struct
from fastfb_jax.compat.closures import Traced, holds_opaque, with_checks
from fastfb_jax.engine import binding
from fastfb_jax.engine.precision import Arithmetic, check_precision
from fastfb_jax.engine.solution import Solution
from fastfb_jax.methods.base import Method, State
from fastfb_jax.problems.faults import raise_on_bad_values
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.standardise import as_start, check_problem, standardise
from fastfb_jax.problems.types import Problem
from fastfb_jax.splittings.base import Split, Splitting
from fastfb_jax.tracing.energies import Observer, Reference, as_reference
from fastfb_jax.tracing.records import Snapshot, standard_records


class Trace(Struct):
    """The result of `trace`.

    Attributes:
        x: The last primal iterate, shaped like the variable.
        dual: The last dual iterate; empty without constraints.
        history: Arrays with one entry for each recorded step.
        state: The method's last state.
    """

    x: PyTree
    dual: PyTree
    history: dict[str, PyTree]
    state: State


@relaxed
def split(
    problem: Problem, x0: PyTree | None = None, *, method: Method, splitting: Splitting | None = None
) -> tuple[Split, PyTree]:
    """Return the split that `trace` runs on, and z₀, for a loop of your own.

    Example:
        >>> problem = fb.Composite(fb.L1(), fb.LeastSquares(jnp.eye(2), jnp.array([3.0, 0.5])))
        >>> method = fb.FastFB()
        >>> split, z = fb.split(problem, method=method)
        >>> state = jax.lax.fori_loop(0, 200, lambda _, s: method.step(split, s), method.init(split, z))
        >>> print(split.primal(state.z).round(4))
        [2. 0.]
    """
    return with_checks(_bind(*_checked(problem, x0, method, splitting)))


def _checked(
    problem: Problem, x0: PyTree, method: Method, splitting: Splitting | None
) -> tuple[Form, jax.Array, Method, Splitting]:
    check_problem(problem)
    if method is None:
        raise TypeError("method must be an instance such as FastFB(), but is None.")
    binding.check_choices(method, splitting)
    x0 = as_start(x0)
    raise_on_bad_values(problem, x0)
    binding.check_steps(problem, x0, method, splitting)
    form, x = standardise(problem, x0)
    splitting = splitting or method._splitting(form) or binding.published_splitting(form)
    binding.check_pair(form, method, splitting)
    return form, x, method, splitting


_bind = jax.jit(binding.bind_plainly)


@relaxed
def trace(
    problem: Problem,
    x0: PyTree | None = None,
    *,
    method: Method,
    splitting: Splitting | None = None,
    num_steps: int,
    every: int = 1,
    record: Callable[[Snapshot], Mapping[str, PyTree]] | None = None,
    solution: Solution | tuple[PyTree, PyTree] | None = None,
    eta: Scalar | None = None,
    epsilon: Scalar | None = None,
    precision: str | None = None,
) -> Trace:
    """Run `num_steps` steps of a method in one `lax.scan`, with no scaling, restart or early stop.

    It starts from y₀ = z₀ = `x0`, with zero duals, and is differentiable by unrolling. Default steps count
    as constants in a derivative.

    Args:
        problem: An `Inclusion`, `Composite` or `QP`.
        x0: The start. The default is zero.
        method: The recursion, such as `FastFB(alpha=5)`.
        splitting: The default is `PrimalDual()` with constraints, and `ForwardBackward()` without, unless
            the method needs another.
        num_steps: The number of steps.
        every: Steps `every`, 2·`every`, … are recorded. Memory grows with the records alone.
        record: Maps a `Snapshot` to a dict of further arrays for the history.
        solution: A `Solution`, or a pair (x*, λ*) whose λ* is `None` without constraints. It adds the
            records `distance` and `gap`, which is L(x_k, λ*) − L(x*, λ_k), or ⟨z_k − z*, ξ_k + C(z_k)⟩ for an
            inclusion. For an unrelaxed `FastFB` it also adds the paper's E and F, as `energy` and
            `regularised_energy`.
        eta: The energies' η in [0, α − 1]. The default is one for which the paper proves that they converge.
        epsilon: The ε of F, in (0, 1). The default is the middle of the range that the step leaves.
        precision: The arithmetic of the steps and the records, `"float32"` or `"float64"`, as in `solve`.
            Results keep the data's dtype, which here is also the default.

    Returns:
        A `Trace`. Its history holds `step`, `velocity`, `dual_velocity`, `tangent_residual`,
        `fixed_point_residual`, `feasibility` and, unless the problem is an inclusion, `objective`.

    Example:
        >>> problem = fb.Composite(fb.L1(), fb.LeastSquares(jnp.eye(2), jnp.array([3.0, 0.5])))
        >>> history = fb.trace(problem, method=fb.FastFB(), num_steps=100, every=50).history
        >>> print(history["step"], history["objective"].round(3))
        [ 50 100] [2.625 2.625]
    """
    num_steps, every = as_count("num_steps", num_steps, minimum=0), as_count("every", every)
    check_precision(precision)

    def run(
        problem: Problem, x0: PyTree, method: Method, splitting: Splitting | None, known: PyTree
    ) -> Trace:
        form, x, *_ = parts = _checked(problem, x0, method, splitting)
        extra = None if record is None else _stage_record(record, method, *jax.eval_shape(_bind, *parts))
        arithmetic = Arithmetic(np.dtype(form.dtype), np.dtype(precision or form.dtype), False)
        # JAX can check each step of a `scan`, unless that has another x64 setting.
        steps = functools.partial(bind_and_run, checks=not arithmetic.widens)
        result = arithmetic.run(steps, parts, extra, as_reference(form, method, *known))
        if arithmetic.widens and assertions.has_checks(form):
            assertions.check(form, x, form.f.layout.flatten(result.x))
        return result

    def bind_and_run(
        parts: tuple[PyTree, ...], extra: Traced | None, reference: Reference | None, checks: bool
    ) -> Trace:
        bound, z = _bind(*parts)
        bound = with_checks(bound) if checks else bound
        return meshes.automatic(_run)(bound, parts[2], z, extra, reference, num_steps, every)

    # A closure is staged on the mesh of the arrays that it holds.
    stage = run if holds_opaque(problem) else meshes.automatic(run)
    return stage(problem, x0, method, splitting, (solution, eta, epsilon))


def _stage_record(
    record: Callable[[Snapshot], Mapping[str, PyTree]], method: Method, bound: Split, z: PyTree
) -> Traced:
    def checked(snapshot: Snapshot, _: jax.Array) -> dict[str, PyTree]:
        records = record(snapshot)
        if not isinstance(records, Mapping):
            raise TypeError(f"record must return a dict of arrays, but returns a {type(records).__name__}.")
        return dict(records)

    state = jax.eval_shape(lambda *start: method.init(*start), bound, z)
    # The last argument shows the arithmetic.
    return with_checks(Traced(checked, Snapshot(bound, state, state), bound.form.offset))


@functools.partial(jax.jit, static_argnames=("num_steps", "every"))
def _run(
    bound: Split,
    method: Method,
    z: PyTree,
    extra: Traced | None,
    reference: Reference | None,
    num_steps: int,
    every: int,
) -> Trace:
    step = functools.partial(method.step, bound)
    observer = None if reference is None else Observer.of(bound, reference)

    def steps_and_record(state: State) -> tuple[State, dict[str, PyTree]]:
        previous = loops.repeat(step, state, every - 1)
        snapshot = Snapshot(bound, step(previous), previous)
        records = standard_records(snapshot) | ({} if observer is None else observer.records(snapshot))
        return snapshot.state, records | ({} if extra is None else extra(snapshot, bound.form.offset))

    def all_steps() -> tuple[State, dict[str, PyTree]]:
        state, history = loops.scan(steps_and_record, method.init(bound, z), num_steps // every)
        return loops.repeat(step, state, num_steps % every), history

    state, history = platform.with_known_precision(all_steps)
    return Trace(bound.primal(state.z), bound.dual(state.z), history, state)
