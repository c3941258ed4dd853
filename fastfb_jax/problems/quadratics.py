"""Finding the matrices of a quadratic, however it is written.

The form keeps the term as written, for its value and its derivatives. Only its curvature is found here.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base import settings
from fastfb_jax.base.struct import PyTree, Struct, instances, map_nodes
from fastfb_jax.compat import affinity
from fastfb_jax.compat.closures import Traced
from fastfb_jax.functions.base import Function, holds_users
from fastfb_jax.functions.calculus import Scaled, SeparableSum, Shifted, Tilted, Zero
from fastfb_jax.functions.smooth import Composed, LeastSquares, Quadratic, Sum
from fastfb_jax.linalg import matrices, operators, tree
from fastfb_jax.linalg.kkt.choice import choose_solver
from fastfb_jax.linalg.kkt.solver import Usage
from fastfb_jax.linalg.operators import MatrixFree, Operator
from fastfb_jax.linalg.tree import Layout
from fastfb_jax.problems.deferred import Multiple, Tabulated
from fastfb_jax.problems.form import Form, Structure
from fastfb_jax.problems.terms import Term
from fastfb_jax.problems.types import Composite


class Curvature(NamedTuple):
    """½xᵀPx + ½‖Bx − c‖²."""

    P: Operator | None
    B: Operator
    c: jax.Array


def stored_curvature(h: Any, layout: Layout, dtype: Any, read_pattern: bool) -> Curvature | None:
    """That of the matrices which h holds. Exact types only: a subclass may have changed the value."""
    if type(h) is LeastSquares:
        B, image = matrices.as_operator("B", h.B, layout, dtype, read_pattern)
        return Curvature(None, B, matrices.flatten_right_side("c", h.c, image, dtype))
    if type(h) is Quadratic:
        P = None if h.P is None else matrices.as_square_operator("P", h.P, layout, dtype)
        return Curvature(
            P and operators.SymmetricPart(P), operators.empty(layout.size, dtype), jnp.zeros(0, dtype)
        )
    if type(h) is Sum:
        a, b = (stored_curvature(term, layout, dtype, read_pattern) for term in (h.first, h.second))
        if not (a and b) or (a.P and b.P):
            return None
        return Curvature(a.P or b.P, operators.join([a.B, b.B]), jnp.concatenate([a.c, b.c]))
    inner = type(h) in (Scaled, Shifted, Tilted) and stored_curvature(h.function, layout, dtype, read_pattern)
    if not inner:
        return None
    P, B, c = inner
    if type(h) is Shifted and c.size:
        c = c + B.apply(layout.flatten(tree.spread("centre", h.centre, layout.example(dtype))))
    if type(h) is Scaled:
        weight = jnp.asarray(h.weight, dtype)
        root = jnp.sqrt(jnp.abs(weight))
        P, B, c = P and Multiple(P, weight), Multiple(B, root) if c.size else B, root * c
    return Curvature(P, B, c)


def _parted(function: Function | None) -> tuple[Function | None, Function | None]:
    """What keeps its prox, and the blocks whose prox is a linear solve. Those are better off in h."""
    if function is None or not instances(LeastSquares | Quadratic, function):
        return function, None
    if function._smooth:
        return Zero(), function
    if type(function) is not SeparableSum:
        return function, None
    kept, moved = zip(*map(_parted, function._blocks()[0]), strict=True)
    return SeparableSum(function._join(kept)), SeparableSum(function._join(moved)) if any(moved) else None


def rearranged(problem: Composite) -> tuple[Composite, Function | None]:
    """The problem with the matrices of f and g in h, and what has left g. Its rows stay, but are free."""
    (f, from_f), (g, from_g), h = _parted(problem.f), _parted(problem.g), problem.h
    if not (from_f or from_g):
        return problem, None
    if from_f is problem.f and not from_g and h and h.separable and not holds_users(h):
        f, h = h, None
    composed = from_g and Composed(from_g, problem.A, 0.0 if problem.b is None else problem.b)
    terms = [term for term in (h, from_f, composed) if term]
    return Struct.replace(problem, f=f, g=g, h=functools.reduce(Sum, terms)), from_g


def gathered(form: Form, h: Function | None, read_pattern: bool) -> Form:
    """The form with the curvature of its smooth term in P and B, if that is a quadratic."""
    structure, term, layout = form.structure, form.smooth, form.f.layout
    if term is None or holds_users(h):
        return form
    if found := stored_curvature(h, layout, form.dtype, read_pattern):
        P, B, c = jax.lax.stop_gradient(found)
        tilted = bool(c.size and instances(Tilted | Quadratic, h))
        return form.replace(structure=structure.replace(P=P, B=B, quadratic=True), c=c, tilted=tilted)
    if any(staged.hides_traced_value for staged in instances(Traced, term)):
        return form
    x = jax.ShapeDtypeStruct((layout.size,), form.dtype)
    degree = affinity.degree(Traced(_gradient, term, x))
    if degree > 1:
        return form
    P = _hessian(term, x, read_pattern) if degree else None
    structure = structure.replace(P=P, quadratic=True)
    if P is None or P.scales_entries:
        return form.replace(structure=structure)
    if _can_tabulate(P) and layout.size <= settings.MAX_DENSE_JACOBIAN:
        structure = structure.replace(P=Tabulated(P))
    # Without a factor there is little to gain, and Px + q rounds more than the user's own gradient.
    return form.replace(structure=structure, differentiated=True) if _has_factor(structure) else form


# JAX caches these traces, which an eager solve would repeat.
_gradient = jax.jit(Term.gradient)


@jax.jit
def _hessian_product(term: Term, v: jax.Array) -> jax.Array:
    return jax.vjp(lambda x: _gradient(term, x), jnp.zeros_like(v))[1](v)[0]


def _hessian(term: Term, x: jax.ShapeDtypeStruct, read_pattern: bool) -> MatrixFree:
    product = affinity.bound(Traced(_hessian_product, term, x), term)
    P = MatrixFree.of(product, (x.size, x.size), x.dtype, read_pattern)
    return P.replace(is_diagonal=P.is_diagonal or term.function.separable)


def _has_factor(structure: Structure) -> bool:
    return choose_solver(structure.kkt_system(), Usage.ONCE).pays


def _can_tabulate(m: MatrixFree) -> bool:
    """A tiny map is made dense in any case, and a pattern gives the entries for less."""
    fits = settings.SMALL_MATRIX < m.shape[0] * m.shape[1] <= settings.MAX_NEW_ENTRIES
    return fits and m.pattern is None and min(m.shape) <= settings.MAX_DENSE_JACOBIAN


def tabulated(form: Form) -> Form:
    """Store the functions that a factor would make dense anyway. Their entries then give exact scales."""
    if not any(map(_can_tabulate, instances(MatrixFree, form.structure.kkt_system()))):
        return form

    def stored(structure: Structure, every: bool) -> Structure:
        def one(m: PyTree) -> Operator:
            wanted = (
                type(m) is MatrixFree and _can_tabulate(m) and (every or m.cost >= m.shape[0] * m.shape[1])
            )
            return Tabulated(m) if wanted else m

        K, P, B = map_nodes(MatrixFree | Tabulated, one, (structure.K, structure.P, structure.B))
        return structure.replace(K=K, P=P, B=B)

    # A function that reads as many numbers as its matrix has loses nothing by it.
    structure = stored(form.structure, every=False)
    formed = structure.quadratic or form.K.shape[1] <= settings.MAX_DENSE_JACOBIAN
    if not (form.has_objective and formed and _has_factor(structure)):
        return form
    return form.replace(structure=stored(structure, every=structure.quadratic))
