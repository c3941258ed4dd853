"""The figures that `explain` reports, recomputed from a returned x and λ."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.autodiff.linear_solve import solve_linearised
from fastfb_jax.autodiff.optimality import Optimality
from fastfb_jax.base import loops
from fastfb_jax.diagnostics.accuracy import pieces_in_doubt
from fastfb_jax.engine.conditioning import equilibrated_steps
from fastfb_jax.engine.residuals import judge, measure
from fastfb_jax.engine.scales import ResidualScales
from fastfb_jax.engine.sides import Squares, sides
from fastfb_jax.linalg import operators, tree
from fastfb_jax.linalg.guards import first_positive
from fastfb_jax.problems import faults
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.point import Point
from fastfb_jax.problems.scaling import equilibrate

# A multiplier or a slack below this share of its terms may be zero.
WEAK_MULTIPLIER = 1e-6
# A part of a null vector below this share of the other part is its error.
NULL_SHARE = 1e-3

_INVERSE_ITERATIONS = 2


class Entries(NamedTuple):
    """A residual, as the stopping rule judges it and in the user's units."""

    relative: jax.Array
    absolute: jax.Array


class Conditioning(NamedTuple):
    """Of the equilibrated optimality system, on the part that is not singular."""

    of_x: jax.Array  # how much it magnifies a perturbation in x
    of_system: jax.Array  # and in x and λ together
    solvable: jax.Array
    flat: jax.Array  # x can move at no cost
    redundant: jax.Array  # λ can
    kinks: jax.Array  # entries and rows that are met with a zero multiplier


class Diagnosis(NamedTuple):
    rows: Entries
    columns: Entries
    gap: jax.Array
    conditioning: Conditioning
    fault: jax.Array


def diagnose(form: Form, x: jax.Array, dual: jax.Array, tol: jax.Array, wanted: jax.Array) -> Diagnosis:
    """The conditioning is computed only if it is `wanted`."""
    fault = faults.worst(
        faults.nonlinear_fault(form.structure), faults.matrix_fault(form.structure.compact())
    )
    form = form.compact()
    scales, gradient = ResidualScales.of(form, equilibrate(form.structure), tol), form.gradient(x)
    guess = Point.of(x=x, mu=-gradient - form.K.adjoint(dual), u=form.constraint(x), dual=dual)

    def nearest(steps: jax.Array) -> Point:
        return form.certified(guess.primal + steps * guess.multipliers, steps)

    steps = scales.steps(measure(form, scales, guess).size_ratio(scales))
    first = nearest(steps)
    steps = equilibrated_steps(form, first, steps)
    # A `Solution` holds no μ and u, so the nearest ones stand in. On a cone, long steps magnify λ's rounding.
    point = nearest(steps)
    stand_in = point if form.separable else first
    returned = Point.of(x=x, mu=stand_in.mu, u=stand_in.u, dual=dual)
    judged = judge(form, scales, returned, form.structure.resolution)
    on_rows, on_columns = sides(form, Squares.of(form), returned, gradient)
    system = Optimality.at(form, point, steps, wanted)
    return Diagnosis(
        rows=Entries(judged.rows, on_rows.residual),
        columns=Entries(judged.columns, on_columns.residual),
        gap=judged.gap,
        conditioning=_conditioning(system),
        fault=fault,
    )


def _conditioning(system: Optimality) -> Conditioning:
    """By inverse iteration with the derivative's own linear solver."""
    size, dtype = system.point.size, system.form.dtype
    eps = jnp.finfo(dtype).eps

    def iterate(rhs: jax.Array) -> tuple[jax.Array, Any]:
        rhs = jnp.where(system.usable, rhs / first_positive(tree.norm(rhs)), 0)
        answer = solve_linearised(system, rhs, jnp.asarray(eps**0.6, dtype), False)
        left = system.prox_jacobian()(answer.unreachable)
        lengths = [tree.norm(part) for part in (answer.x[:size], answer.x, left[:size], left[size:])]
        return answer.x, (jnp.stack(lengths), answer.converged)

    start = operators.probe(len(system.units), dtype)
    lengths, converged = loops.scan(iterate, start, _INVERSE_ITERATIONS)[1]
    of_x, of_system, flat, redundant = jnp.max(lengths, axis=0)
    doubt = WEAK_MULTIPLIER * (jnp.abs(system.prox_argument) + WEAK_MULTIPLIER * tree.largest(system.z))
    return Conditioning(
        of_x=jnp.maximum(of_x, 1),
        of_system=jnp.maximum(of_system, 1),
        solvable=jnp.all(converged),
        flat=flat > jnp.maximum(NULL_SHARE * redundant, eps**0.5),
        redundant=redundant > jnp.maximum(NULL_SHARE * flat, eps**0.5),
        kinks=jnp.sum(pieces_in_doubt(system, doubt)[1], dtype=jnp.int32),
    )
