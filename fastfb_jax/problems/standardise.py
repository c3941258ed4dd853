"""From a user's problem to the standard form."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.base import settings
from fastfb_jax.base.checks import as_number_tree
from fastfb_jax.base.struct import PyTree
from fastfb_jax.compat import self_test
from fastfb_jax.compat.closures import Opaque
from fastfb_jax.functions.base import Function
from fastfb_jax.functions.box import Box
from fastfb_jax.functions.calculus import Zero
from fastfb_jax.functions.elastic import ElasticBox
from fastfb_jax.functions.linear import Linear
from fastfb_jax.functions.smooth import LeastSquares, Logistic, Quadratic
from fastfb_jax.linalg import matrices, operators, tree
from fastfb_jax.linalg.operators import Operator
from fastfb_jax.linalg.tree import Layout
from fastfb_jax.problems import quadratics
from fastfb_jax.problems.form import Form, Structure
from fastfb_jax.problems.images import is_image
from fastfb_jax.problems.terms import Origin, Staged, Term, stage_map
from fastfb_jax.problems.types import QP, Composite, ElasticQP, Inclusion, Problem, has_complex_data


def check_problem(problem: Any) -> None:
    """Every entry point begins here."""
    self_test.require_passed()
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an Inclusion, a Composite or a QP, not a {type(problem).__name__}.")


def as_start(x0: PyTree | None) -> PyTree | None:
    return None if x0 is None else as_number_tree("x0", x0)


def standardise(
    problem: Problem,
    x0: PyTree | None,
    like: PyTree | None = None,
    moderate: bool = False,
    rewrite: bool = False,
) -> tuple[Form, jax.Array]:
    """The standard form and the flat start, which is zero without `x0`. `like` only lends its shape.

    Where `moderate` accuracy will do, the patterns of an image's maps are not read, so it is not factorised.
    With `rewrite`, equivalent problems get the same matrices. A method or a splitting that the user chose
    needs the terms as they are written.
    """
    layout = _variable_layout(problem, x0, like)
    dtype = tree.common_dtype(problem) if x0 is None else tree.common_dtype((problem, x0))
    if isinstance(problem, Inclusion):
        form = _from_inclusion(problem, layout, dtype)
    elif isinstance(problem, Composite):
        rearranged = _rearranged(problem, layout, dtype, moderate) if rewrite else None
        form = rearranged or _from_composite(problem, layout, dtype, moderate, rewrite)
    else:
        form = _from_qp(problem, layout, dtype)
    form = quadratics.tabulated(form) if rewrite else form
    return form, jnp.zeros(layout.size, dtype) if x0 is None else layout.flatten(x0).astype(dtype)


def _variable_layout(problem: Problem, x0: PyTree | None, like: PyTree | None) -> Layout:
    if isinstance(problem, QP):
        if np.ndim(problem.q) > 1:
            raise ValueError(f"q has shape {np.shape(problem.q)}. Solve stacked problems under jax.vmap.")
        layout = Layout.of(problem.q if np.ndim(problem.q) else matrices.domain(problem.P))
        if x0 is not None and Layout.of(x0) != layout:
            raise ValueError(f"x0 must have shape {layout}, but has shape {Layout.of(x0)}.")
        return layout
    given = x0 if x0 is not None else like
    layout = _shown_layout(problem) if given is None else Layout.of(given)
    if layout.size == 0:
        raise ValueError("The variable is empty, but a problem needs at least one entry.")
    return layout


def _shown_layout(problem: Composite | Inclusion) -> Layout:
    """The variable is complex if the problem's own arrays are."""
    f, h = (problem.f, problem.h) if isinstance(problem, Composite) else (problem.resolvent, None)
    from_matrix = None if problem.A is None else matrices.domain(problem.A)
    from_h, from_f = (term._variable() if isinstance(term, Function) else None for term in (h, f))
    # A plain matrix acts on any variable of its size, so a structured clue takes precedence.
    clues = sorted((from_h, from_matrix, from_f), key=lambda clue: -len(jax.tree.leaves(clue)))
    if isinstance(h, LeastSquares) and matrices.matrix_shape(h.B) is None:
        clues.append(_like_target(h))
    layout = next((Layout.of(clue) for clue in clues if clue is not None), None)
    if layout is None:
        raise ValueError("x0 is needed: nothing else in this problem shows the shape of the variable.")
    return layout if layout.is_complex else layout.as_kind(has_complex_data(problem))


def _like_target(h: LeastSquares) -> PyTree | None:
    """The target's shape, if B maps that shape to itself, as the identity and a blur do."""
    try:
        image = jax.eval_shape(h.B.value, tree.cast(h.c, tree.common_dtype(h.c)))
    except (TypeError, ValueError, KeyError, IndexError):
        return None
    return h.c if Layout.of(image).as_kind(False) == Layout.of(h.c).as_kind(False) != Layout.of(0.0) else None


def _from_inclusion(problem: Inclusion, layout: Layout, dtype: Any) -> Form:
    if isinstance(problem.resolvent, Opaque):
        resolvent = stage_map("resolvent", problem.resolvent, layout, dtype, jax.ShapeDtypeStruct((), dtype))
        f = Term(Staged(None, resolvent), layout)
    else:
        f = Term.proximable(
            "resolvent", Zero() if problem.resolvent is None else problem.resolvent, layout, dtype
        )
    form = _assemble(f, None, *_rows(problem, layout, dtype), dtype)
    lipschitz = problem.lipschitz if problem.beta is None else 1 / problem.beta
    return form.replace(
        structure=form.structure.replace(quadratic=problem.forward is None),
        field=None if problem.forward is None else stage_map("forward", problem.forward, layout, dtype),
        lipschitz=tree.cast(lipschitz, dtype),
        has_objective=False,
        cocoercive=problem.lipschitz is None or problem.forward is None,
    )


def _rearranged(problem: Composite, layout: Layout, dtype: Any, moderate: bool) -> Form | None:
    """With the matrices of f and g in h, if there are any, and if that leaves h quadratic."""
    moved, from_g = quadratics.rearranged(problem)
    if moved is problem:
        return None
    form = _from_composite(moved, layout, dtype, moderate, rewrite=True)
    term = None if from_g is None else Term.smooth("g", from_g, form.g.layout, dtype)
    return form.replace(from_g=term) if form.structure.quadratic else None


def _from_composite(problem: Composite, layout: Layout, dtype: Any, moderate: bool, rewrite: bool) -> Form:
    # As h, a linear term is data that the scales and the certificates know.
    f, h = (None, problem.f) if type(problem.f) is Linear and problem.h is None else (problem.f, problem.h)
    image = dtype == np.float32 and is_image(problem, layout, dtype)
    term = Term.proximable("f", Zero() if f is None else f, layout, dtype)
    read_pattern = not (image and moderate)
    form = _assemble(term, h, *_rows(problem, layout, dtype, read_pattern=not image), dtype, read_pattern)
    form = quadratics.gathered(form, h, read_pattern) if rewrite else form
    # Beside a blur that is too dense to list, the pattern of A is of no use at any accuracy.
    if not image or moderate or not form.structure.quadratic or form.structure.B.places is None:
        return form
    return form.replace(structure=form.structure.replace(K=_rows(problem, layout, dtype)[0]))


def _rows(
    problem: Composite | Inclusion, layout: Layout, dtype: Any, read_pattern: bool = True
) -> tuple[Operator, jax.Array, Term]:
    """K, b and g."""
    if problem.A is None:
        return operators.empty(layout.size, dtype), jnp.zeros(0, dtype), Term(Origin(), Layout.vector(0))
    K, image = matrices.as_operator("A", problem.A, layout, dtype, read_pattern)
    g = Term.proximable("g", Origin() if problem.g is None else problem.g, image, dtype)
    return K, _right_side("b", problem.b, 0.0, image, dtype), g


def _from_qp(problem: QP, layout: Layout, dtype: Any) -> Form:
    none = operators.empty(layout.size, dtype), Layout.vector(0)
    A, equalities = none if problem.A is None else matrices.as_operator("A", problem.A, layout, dtype)
    G, inequalities = none if problem.G is None else matrices.as_operator("G", problem.G, layout, dtype)
    if equalities.is_complex or inequalities.is_complex:
        raise TypeError("A QP is real, but its A or G returns complex numbers. Use a Composite.")
    b = jnp.pad(_right_side("b", problem.b, 0.0, equalities, dtype), (0, inequalities.size))
    lower = jnp.pad(
        _right_side("h_lower", problem.h_lower, -np.inf, inequalities, dtype), (equalities.size, 0)
    )
    upper = jnp.pad(_right_side("h", problem.h, np.inf, inequalities, dtype), (equalities.size, 0))
    g = Term(Box(lower, upper) if inequalities.size else Origin(), Layout.vector(b.size))
    if isinstance(problem, ElasticQP):
        weight = _right_side("weight", problem.weight, np.inf, g.layout, dtype)
        ranged = problem.h is not None and problem.h_lower is not None
        g = g.replace(function=ElasticBox(lower, upper, weight, ranged))
    f: Function = Zero()
    if problem.lb is not None or problem.ub is not None:
        f = Box(*(_right_side(*bound, layout, dtype) for bound in _bounds(problem)))
    h = Quadratic(problem.P, problem.q, offset=problem.offset)
    return _assemble(Term(f, layout), h, operators.join([A, G]), b, g, dtype).replace(
        maximise=problem._maximise
    )


def _bounds(problem: QP) -> tuple[tuple[str, Any, float], ...]:
    return ("lb", problem.lb, -np.inf), ("ub", problem.ub, np.inf)


def _right_side(name: str, vector: PyTree | None, default: float, image: Layout, dtype: Any) -> jax.Array:
    return matrices.flatten_right_side(name, default if vector is None else vector, image, dtype)


def _assemble(
    f: Term, h: Function | None, K: Operator, b: jax.Array, g: Term, dtype: Any, read_pattern: bool = True
) -> Form:
    layout = f.layout
    P, q, offset, smooth = None, jnp.zeros(layout.size, dtype), jnp.zeros((), dtype), None
    B, c = operators.empty(layout.size, dtype), jnp.zeros(0, dtype)
    # A smaller regression has Newton steps, and one with rows gains more from the local curvature.
    large = layout.size > settings.MAX_DENSE_JACOBIAN and not (layout.is_complex or b.size)
    logistic = type(h) is Logistic and large
    # Exact types only: a subclass may have changed the value.
    if type(h) in (LeastSquares, Quadratic):
        P, B, c = quadratics.stored_curvature(h, layout, dtype, read_pattern) or (P, B, c)
    if logistic:
        assert isinstance(h, Logistic)
        B, image = matrices.as_operator("B", h.B, layout, dtype, read_pattern=False)
        c = jnp.where(h._admissible(), h._signs(image, dtype), jnp.nan)
    elif type(h) is Quadratic:
        flat = Layout.vector(layout.as_kind(False).size).as_kind(bool(layout.is_complex))
        fits = flat.size == layout.size and flat.admits(Layout.of(h.q))
        q = matrices.flatten_right_side("q", h.q, flat if fits else layout, dtype)
        offset = jnp.asarray(h.offset, dtype)
    elif type(h) is Linear:
        q = layout.flatten(tree.spread("c", h.c, layout.example(dtype)))
    elif h is not None and type(h) is not LeastSquares:
        smooth = Term.smooth("h", h, layout, dtype)
    equality_rows, free_rows = g.pattern(dtype)
    structure = Structure(
        K=K,
        P=P,
        B=B,
        f_outline=f.outline(),
        g_outline=g.outline(),
        free=f.pattern(dtype)[1],
        equality_rows=equality_rows,
        free_rows=free_rows,
        quadratic=smooth is None and not logistic,
        dtype=dtype,
        logistic=logistic,
    )
    return Form(
        structure=structure,
        f=f,
        g=g,
        b=b,
        q=q,
        c=c,
        offset=offset,
        smooth=smooth,
        field=None,
        lipschitz=tree.cast(getattr(h, "lipschitz", None), dtype),
        has_objective=True,
        cocoercive=True,
    )
