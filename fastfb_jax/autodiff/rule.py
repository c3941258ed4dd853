"""Derivatives of a solution by the implicit function theorem. One JVP rule serves every mode and order."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from fastfb_jax.autodiff.linear_solve import solve_linearised, takes_steps
from fastfb_jax.autodiff.optimality import Optimality
from fastfb_jax.base import loops, settings
from fastfb_jax.base.ambient import relaxed
from fastfb_jax.base.struct import PyTree, Struct, leaves_and_structure, static
from fastfb_jax.engine import reporting
from fastfb_jax.engine.precision import rounded
from fastfb_jax.engine.run import Outcome
from fastfb_jax.engine.solution import Status
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.operators import read_as
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.point import Point
from fastfb_jax.problems.scaling import Scaling
from fastfb_jax.splittings.base import Steps, lipschitz_bounds
from fastfb_jax.splittings.primal_dual import AdaptivePrimalDual

# A loose tolerance saves steps without a factor, but would pass off small curvature as none.
BACKWARD_TOL = 1e-8
BACKWARD_MARGIN = 100

Pair = tuple[jax.Array, jax.Array]


class Backward(Struct):
    """How derivatives are taken."""

    tol: jax.Array
    smoothing: jax.Array | None
    steps: int | None = static()
    throw: bool = static()
    pivoting: tuple[str, ...] = static()  # the platforms whose outcome has a basis


def differentiable(form: Form, outcome: Outcome, backward: Backward) -> tuple[jax.Array, jax.Array, Any]:
    """x, λ and the objective of an outcome that was computed without derivatives."""
    x, dual = _solution(form, outcome, backward)
    return x, dual, _objective(form, outcome, (x, dual)) if form.has_objective else None


def _usable(outcome: Outcome) -> jax.Array:
    return (outcome.status == Status.SOLVED) | (outcome.status == Status.MAX_ITER)


def system_at(form: Form, outcome: Outcome, smoothing: jax.Array | None, equilibrated: bool) -> Optimality:
    """The optimality condition, kept finite for a failed instance so that no NaN reaches shared data."""
    usable = _usable(outcome)
    point = jax.tree.map(lambda v: jnp.where(usable, v, 0), outcome.point)
    steps = jnp.where(usable, outcome.equilibrated_steps if equilibrated else outcome.natural_steps, 1)
    # Smoothing adds to the steps, which would unbalance them.
    steps = form.pool(steps) if smoothing is not None and form.scalable else steps

    def finite(leaf: Any) -> Any:
        return jnp.where(jnp.isfinite(leaf), leaf, 0) if tree.is_inexact(leaf) else leaf

    form = form.replace(structure=jax.tree.map(finite, form.structure))
    if loops.manual_axes():
        # `_push` cannot mask what devices share, so the rest of the data must not spoil it either.
        form = jax.tree.map(lambda leaf: jnp.nan_to_num(leaf) if tree.is_inexact(leaf) else leaf, form)
    system = Optimality.at(form, point, steps, usable, smoothing)
    if outcome.prox_argument is None or smoothing is not None or not equilibrated:
        return system
    argument, basis = lax.stop_gradient((jnp.where(usable, outcome.prox_argument, 0), outcome.basis))
    return system.replace(prox_argument=argument / system.roots, basis=basis)


def _push(function: Callable[[Form], jax.Array], form: Form, tangents: Form, usable: jax.Array) -> jax.Array:
    """The derivative of `function` in the perturbed leaves of the form; zero for a failed instance."""
    leaves, treedef = leaves_and_structure(form)
    # Masking a shared matrix's tangent would copy it for every instance. `system_at` protects those.
    matrices = len(jax.tree.leaves(form.structure))

    def shared_by_devices(tangent: jax.Array) -> bool:
        return not loops.varying_axes(usable) <= loops.varying_axes(tangent)

    moving = {
        index: tangent if index < matrices or shared_by_devices(tangent) else jnp.where(usable, tangent, 0)
        for index, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero) and tree.is_inexact(leaves[index])
    }

    def of_moving(values: dict[int, jax.Array]) -> jax.Array:
        return function(treedef.unflatten(values.get(index, leaf) for index, leaf in enumerate(leaves)))

    return jnp.where(
        usable, jax.jvp(of_moving, ({index: leaves[index] for index in moving},), (moving,))[1], 0
    )


def _again(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """A rule's own function, called from the rule so that its result can be differentiated once more.

    Differentiating a `scan` silently drops the custom rules in its body, but leaves the matrix of a linear
    solve alone. So the value v is obtained as the solution of u − t·function(args) = 0, t = 1.
    """
    result = function(*lax.stop_gradient(args))
    layout = tree.Layout.of(result)
    value = jnp.pad(layout.flatten(result), (0, 1))
    last = jnp.zeros_like(value).at[-1].set(1)
    found = lax.custom_linear_solve(
        lambda z: z - z[-1] * jnp.pad(layout.flatten(function(*args)), (0, 1)),
        loops.varying(last),
        lambda _, rhs: rhs + jnp.where(rhs[-1] == 0, 0, rhs[-1] * value),
        lambda _, rhs: rhs + last * tree.inner(rhs, jnp.nan_to_num(value)),
    )
    return layout.unflatten(found[:-1])


@jax.custom_jvp
def _solution(form: Form, outcome: Outcome, backward: Backward) -> Pair:
    return outcome.point.x, outcome.point.dual


@functools.partial(_solution.defjvp, symbolic_zeros=True)
@relaxed
def _solution_jvp(primals: PyTree, tangents: PyTree) -> tuple[Pair, Pair]:
    form, outcome, backward = primals
    solution = _again(_solution, form, outcome, backward)
    system = system_at(form, outcome, backward.smoothing, equilibrated=backward.steps is None)
    if takes_steps(form) and backward.smoothing is None:
        system = system.replace(
            course=(jnp.where(system.usable, outcome.primal_weight, 1), outcome.iterations)
        )
    z = jnp.where(system.usable, system.pack(*solution), 0)
    rule = _implicit if backward.steps is None else _truncated
    return solution, system.unpack(jnp.where(system.usable, rule(system, z, tangents[0], backward), 0))


def _implicit(system: Optimality, z: jax.Array, tangents: Form, backward: Backward) -> jax.Array:
    frozen = lax.stop_gradient(system)
    tol = jnp.maximum(
        jnp.minimum(backward.tol / BACKWARD_MARGIN, BACKWARD_TOL),
        settings.ROUNDINGS * jnp.finfo(z.dtype).eps,
    )

    def solve(transposed: bool, _: Any, rhs: jax.Array) -> jax.Array:
        answer = solve_linearised(
            frozen, jnp.where(frozen.usable, rhs, 0), tol, transposed, backward.pivoting
        )
        failed = frozen.usable & ~answer.converged
        if backward.throw:
            reporting.raise_if_backward_failed(failed)
        return jnp.where(failed, jnp.nan, jnp.where(frozen.usable, answer.x, 0))

    rhs = -_push(lambda form: system.replace(form=form).residual(z), system.form, tangents, system.usable)
    # JAX fails to differentiate a transposed solve in which neither the matrix nor the right side has a
    # tangent. This factor of 1 gives the right side one, and the compiler drops it.
    return lax.integer_pow(z, 0) * lax.custom_linear_solve(
        lambda v: jax.jvp(system.residual, (z,), (v,))[1],
        rhs,
        functools.partial(solve, False),
        functools.partial(solve, True),
    )


def _truncated(system: Optimality, z: jax.Array, tangents: Form, backward: Backward) -> jax.Array:
    """The derivative of a few primal-dual steps that start at the solution."""
    assert backward.steps is not None
    frozen, splitting, one = lax.stop_gradient(system), AdaptivePrimalDual(None, None), jnp.ones((), z.dtype)
    tau, sigma = frozen.form.split(frozen.units**2)
    setup = splitting.setup(frozen.form.structure, Scaling(columns=tau, rows=sigma, curvature=one), False)
    lipschitz = lipschitz_bounds(frozen.form, setup, frozen.point.x).upper
    # For a general h the constant is in the user's units, and all primal steps are equal.
    lipschitz = lipschitz if frozen.form.structure.bounds_curvature else lipschitz * tau[0]

    def step(form: Form, z: jax.Array) -> jax.Array:
        split = splitting.bind(
            form, setup, Steps(primal_weight=one, lipschitz=lipschitz), 1.0, None, system.point
        )
        x, dual = system.unpack(z)
        start = split.lift(Point.of(x=x, mu=system.point.mu, u=system.point.u, dual=dual))
        return system.pack(*split.coordinates(split.backward(start, split.forward(start))))

    first = _push(lambda form: step(form, z), system.form, tangents, system.usable)
    _, carry_over = jax.linearize(functools.partial(step, system.form), z)
    return loops.repeat(
        lambda v: jnp.where(system.usable, carry_over(v), 0) + first, first, backward.steps - 1
    )


@jax.custom_jvp
def _objective(form: Form, outcome: Outcome, solution: Pair) -> jax.Array:
    """The value at the returned x. Kx − b is moved into g's domain, so that an indicator counts as 0."""
    point, structure = outcome.point, form.structure
    if structure.widened:
        form = form.replace(structure=structure.replace(B=read_as(structure.data_dtype, structure.B)))
    x = rounded(point.x) if form.structure.data_dtype == jnp.float32 else point.x
    penalty = form.g.penalty(form.nearest_feasible(form.constraint(x)))
    # A user's prox may not take a vanishing step.
    penalty = jnp.where(jnp.isfinite(penalty), penalty, form.g.penalty(point.u))
    return form.reported(form.f.penalty(point.x) + form.smooth_value(x) + penalty)


@functools.partial(_objective.defjvp, symbolic_zeros=True)
@relaxed
def _objective_jvp(primals: PyTree, tangents: PyTree) -> Pair:
    """The envelope theorem: the Lagrangian is stationary in (x, λ), so only the data's tangents count."""
    form, outcome, solution = primals
    system = system_at(form, outcome, None, equilibrated=False)
    z = jnp.where(system.usable, system.pack(*solution), 0)
    (x, dual), steps = system.unpack(z), system.steps
    # Exactly at a kink, the derivatives of a prox and of a value may take different sides.
    inward = settings.ROUNDINGS * jnp.finfo(z.dtype).eps * steps * system.point.multipliers
    v = system.descend(z) * system.roots - inward

    def lagrangian(form: Form) -> jax.Array:
        # Moreau envelopes stand in for f and g, because an indicator's value does not show its parameters.
        point = form.certified(v, steps)
        envelopes = (
            form.f.penalty(point.x) + form.g.penalty(point.u) + jnp.sum(steps * point.multipliers**2) / 2
        )
        return form.reported(envelopes + form.smooth_value(x) + tree.inner(dual, form.constraint(x)))

    return _again(_objective, form, outcome, solution), _push(
        lagrangian, system.form, tangents[0], system.usable
    )
