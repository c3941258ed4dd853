"""An eager call first runs a program for easy problems, which compiles sooner, and the full one if it must.

The smaller program ends before the general loop, and has no start for wild units. Until it gives up, it takes
the steps that the full one would.
"""

from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from fastfb_jax.base.struct import PyTree
from fastfb_jax.engine import reweighted, working_set
from fastfb_jax.engine.run import Outcome
from fastfb_jax.engine.solution import Status
from fastfb_jax.engine.state import Options
from fastfb_jax.problems.faults import Fault
from fastfb_jax.problems.form import Form
from fastfb_jax.splittings.base import Splitting

Result = TypeVar("Result")

# Hashes of the signatures whose full program is compiled. A collision only costs a compilation.
_hard: set[int] = set()

with jax.core.eval_context():
    _EVALUATING = get_opaque_trace_state()


def is_eager() -> bool:
    """Whether no transformation is in force, so that results are known at once."""
    return get_opaque_trace_state() == _EVALUATING


def smaller_first(
    run: Callable[[bool], Result], gave_up: Callable[[Result], bool], arguments: PyTree, static: Hashable
) -> Result:
    def signature() -> int:
        leaves, treedef = jax.tree.flatten(arguments)
        return hash((treedef, static, *((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)))

    if not (_hard and signature() in _hard):
        result = run(True)
        if not gave_up(result):
            return result
        _hard.add(signature())
    return run(False)


def settled(options: Options, form: Form, splitting: Splitting) -> Options:
    """Keep `easy_only` where the general loop has an opening before it."""
    opens = reweighted.applies(form, splitting, options, False) or working_set.applies(form, options)
    opens |= options.interior
    applies = options.easy_only and opens
    return options._replace(easy_only=applies)


def gave_up(outcome: Outcome) -> jax.Array:
    return (outcome.status != Status.SOLVED) & (
        (outcome.fault == Fault.NONE) | (outcome.fault == Fault.WILD_UNITS)
    )
