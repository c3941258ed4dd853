"""The figures that `explain` reports, recomputed from a returned x and λ."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops
from fastfb_jax.engine.accuracy import pieces_in_doubt
from fastfb_jax.engine.conditioning import equilibrated_steps
from fastfb_jax.engine.fixed_point import Optimality
from fastfb_jax.engine.optimality import solve_linearised
from fastfb_jax.engine.residuals import Gauge, first_positive
from fastfb_jax.engine.sides import sides
from fastfb_jax.linalg import operators, tree
from fastfb_jax.problems import faults
from fastfb_jax.problems.form import Form, Point
from fastfb_jax.problems.scaling import equilibrate

# A multiplier or a slack below this share of its terms may be zero.
_WEAK = 1e-6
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
    fault = faults.matrix_fault(form.structure)
    form = form.compact()
    gauge = Gauge.of(form, equilibrate(form.structure), tol)
    guess = Point(x, -form.gradient(x) - form.K.adjoint(dual), form.constraint(x), dual)
    steps = gauge.scaling.steps(gauge.balance(gauge.measure(form, guess)))
    steps = equilibrated_steps(form, form.certified(guess, *steps), steps)
    # A `Solution` holds no μ and u, so the nearest ones stand in.
    point = form.certified(guess, *steps)
    # The returned point was rounded to the data's dtype.
    judged = gauge.judge(form, point._replace(x=x, dual=dual), form.structure.resolution)
    on_rows, on_columns = sides(form, gauge.squares, point._replace(x=x, dual=dual))
    system = Optimality(form, point, *steps, wanted, None)
    return Diagnosis(
        rows=Entries(judged.rows, on_rows.residual),
        columns=Entries(judged.columns, on_columns.residual),
        gap=judged.gap,
        conditioning=_conditioning(system),
        fault=fault,
    )


def _conditioning(system: Optimality) -> Conditioning:
    """By inverse iteration with the derivative's own linear solver."""
    size, dtype = len(system.tau), system.form.dtype
    eps = jnp.finfo(dtype).eps

    def iterate(rhs: jax.Array) -> tuple[jax.Array, Any]:
        rhs = jnp.where(system.usable, rhs / first_positive(tree.norm(rhs)), 0)
        answer = solve_linearised(system, rhs, jnp.asarray(eps**0.6, dtype), False)
        left = jax.jvp(system.proxes, (system.certificates,), (answer.unreachable,))[1]
        lengths = [tree.norm(part) for part in (answer.x[:size], answer.x, left[:size], left[size:])]
        return answer.x, (jnp.stack(lengths), answer.converged)

    start = operators.probe(len(system.units), dtype)
    lengths, converged = loops.scan(iterate, start, _INVERSE_ITERATIONS)[1]
    of_x, of_system, flat, redundant = jnp.max(lengths, axis=0)
    doubt = _WEAK * (jnp.abs(system.certificates) + _WEAK * tree.largest(system.z))
    return Conditioning(
        of_x=jnp.maximum(of_x, 1),
        of_system=jnp.maximum(of_system, 1),
        solvable=jnp.all(converged),
        flat=flat > jnp.maximum(1e-3 * redundant, eps**0.5),
        redundant=redundant > jnp.maximum(1e-3 * flat, eps**0.5),
        kinks=jnp.sum(pieces_in_doubt(system, doubt)[1], dtype=jnp.int32),
    )
