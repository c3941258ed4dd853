"""Which problems take interior-point steps, and when."""

from fastfb_jax.base import settings
from fastfb_jax.base.struct import from_shapes, instances
from fastfb_jax.engine.interior.sets import SETS
from fastfb_jax.engine.newton import schedule, system
from fastfb_jax.engine.state import Options, SolverData
from fastfb_jax.functions.atoms import Kind
from fastfb_jax.linalg.operators import Sparse
from fastfb_jax.problems.form import Form

# Where a factorisation costs more first-order steps than this, those come first, for the time of so many.
DEAR_FACTOR = 500
FIRST_PASS = 12

# First-order steps are slow on these where entries differ in size. On other cones they beat a dense factor.
_CURVED = set(SETS) - {Kind.INTERVAL, Kind.BALL, Kind.LORENTZ}


def applies(form: Form, options: Options) -> bool:
    steps_left = options.max_iter > settings.CHUNK + 1
    if not (options.all_defaults and steps_left and form.structure.quadratic and system.can_factorise(form)):
        return False
    # Where no map couples two entries, the loop's first Newton step finds them all, if their scales are near.
    coupled = form.b.size > 0 or not all(
        m.scales_entries or not m.shape[0] for m in form.structure.kkt_system().maps
    )
    if not ((coupled or form.graded) and _has_barriers(form)):
        return False
    curved = any(kind in _CURVED for outline in form.outlines() for kind in outline.kinds)
    return curved or (_is_sparse(form) and not _is_tiny(form))


def serves_general_h(data: SolverData) -> bool:
    """They find many bounds in fewer factorisations than Newton steps, which matters if those are dear."""
    return schedule.cost_ratio(data) >= schedule.LONG_WAIT and _has_barriers(data.form)


def _has_barriers(form: Form) -> bool:
    return all(kind in SETS for outline in form.outlines() for kind in outline.kinds)


def _is_sparse(form: Form) -> bool:
    """Whether the factor is, or most of the work of a product."""
    maps = form.structure.kkt_system().maps
    given = bool(instances(Sparse, maps)) or any(m.pattern is not None for m in maps)
    return system.has_sparse_factor(form) or (
        given and 2 * sum(m.stored for m in maps) < sum(m.cost for m in maps)
    )


def _is_tiny(form: Form) -> bool:
    """Judged as the stages will see it, with its small matrices made dense."""
    return from_shapes(lambda s: system.is_small(form.replace(structure=s.compact())), form.structure)


def first_pass(data: SolverData) -> int:
    """The first-order steps that come before them. Those are often enough for a loose tolerance."""
    if schedule.cost_ratio(data) <= DEAR_FACTOR:
        return 0
    return min(FIRST_PASS * schedule.cost_ratio(data), data.options.max_iter // 2)


def polishes_first_pass(form: Form) -> bool:
    """A large sparse problem has too many bounds for a few active-set steps to guess them all."""
    return not system.has_sparse_factor(form)
