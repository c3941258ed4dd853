"""Compiling a whole computation, loops and all, into one native function on a CPU.

XLA otherwise dispatches each kernel by itself, which takes longer than the arithmetic of a small problem. The
attribute that asks for this is undocumented, and an operation that it does not support aborts the process. So
it is set only for JAX 0.10, and for the operations that the tests cover.

JAX 0.12 does it to some loops unasked, but 0.12.2 not to a large batch. Marking each instance would mend
that, at the price of 21 kernels: XLA neither folds constants into a marked call nor drops what is unused.
"""

import contextlib
import contextvars
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.interpreters import mlir
from jax.interpreters import partial_eval as pe

from fastfb_jax.base.struct import PyTree, leaves_and_structure
from fastfb_jax.compat import restaging
from fastfb_jax.compat.deferred import Target

_allowed = jax.make_user_context(False)
_inside = contextvars.ContextVar("inside", default=False)
# XLA hands a reduction of 4,096 numbers to a library.
_LIBRARY_REDUCTION = 2**11
_SUPPORTED = {
    *("abs", "add", "add_any", "and", "bitcast_convert_type", "broadcast_in_dim", "clamp", "closed_call"),
    *("concatenate", "cond", "convert_element_type", "copy", "custom_jvp_call", "custom_vmap_call", "div"),
    *("dynamic_slice", "dynamic_update_slice", "eq", "exp", "fastfb_native", "gather", "ge", "gt"),
    *("integer_pow", "iota", "is_finite", "jit", "le", "log", "log2", "lt", "max", "min", "mul", "ne"),
    *("neg", "not", "optimization_barrier", "or", "pad", "pvary", "reduce", "reduce_and", "reduce_or"),
    *("reduce_precision", "reshape", "round", "rsqrt", "scan", "select_n", "shift_left", "sign", "slice"),
    *("split", "sqrt", "square", "squeeze", "stack", "stop_gradient", "sub", "transpose"),
    *("reshard", "unstack", "while"),
}


def _is_supported(eqn: Any) -> bool:
    if eqn.primitive.name == "dot_general":
        # Other products become library calls.
        return eqn.outvars[0].aval.ndim < 2 and not any(eqn.params["dimension_numbers"][1])
    if eqn.primitive.name in ("reduce_sum", "reduce_max"):
        return eqn.invars[0].aval.size < _LIBRARY_REDUCTION or eqn.invars[0].aval.dtype.kind != "f"
    return eqn.primitive.name in _SUPPORTED


def allowed(target: Target | None) -> Any:
    """A context for code that is not vectorised afterwards. An export must run under a later XLA too."""
    suits = target is not None and target.platform == "cpu" and not target.exported
    return _allowed(suits and jax.__version_info__ < (0, 11))


def on_all_cores(target: Target | None) -> Any:
    """A context whose loops JAX 0.12 leaves as separate kernels. A native function has only one thread."""
    suits = target is not None and target.platform == "cpu" and not target.exported
    wanted = suits and jax.__version_info__ >= (0, 11)
    return set_xla_metadata(xla_cpu_small_call="false") if wanted else contextlib.nullcontext()


def as_one_function(function: Callable[..., PyTree], *args: Any) -> PyTree:
    """`function(*args)`, as one native function where that is allowed and safe."""
    if not _allowed.value:
        return function(*args)
    program, shapes = jax.make_jaxpr(lambda: function(*args), return_shape=True)()
    constants = list(map(jnp.asarray, program.consts))
    # What it closed over becomes its arguments.
    opened = jax.make_jaxpr(functools.partial(jax.core.eval_jaxpr, program.jaxpr))(constants)
    jaxpr, read = pe.dce_jaxpr(opened.jaxpr, True)
    results = _primitive.bind(*itertools.compress(constants, read), jaxpr=jaxpr)
    return leaves_and_structure(shapes)[1].unflatten(results)


def _lower(ctx: Any, *args: Any, jaxpr: Any) -> Any:
    """Only the outermost function that can be native is marked. XLA would compile an inner one twice."""
    plain = functools.partial(jax.core.eval_jaxpr, jaxpr, [])
    if _inside.get() or not all(map(_is_supported, restaging.equations(jaxpr))):
        return mlir.lower_fun(plain)(ctx, *args)

    def native(*values: Any) -> Any:
        """XLA aborts on an unread argument. So none is constant or empty, and a spare result reads each."""

        @jax.jit
        def inner(given: dict[int, Any]) -> Any:
            results = plain(*(given[at] if at in given else jnp.zeros_like(v) for at, v in enumerate(values)))
            firsts = [value.ravel()[0].astype(bool) for value in given.values()]
            return results, functools.reduce(jnp.logical_xor, firsts, jnp.asarray(False))

        opaque = {at: jax.lax.optimization_barrier(value) for at, value in enumerate(values) if value.size}
        return set_xla_metadata(inner(opaque), xla_cpu_small_call="true", inlineable="false")[0]

    token = _inside.set(True)
    try:
        return mlir.lower_fun(native)(ctx, *args)
    finally:
        _inside.reset(token)


_primitive = core.Primitive("fastfb_native")
_primitive.multiple_results = True
_primitive.is_high = lambda *_, **__: False  # type: ignore[method-assign]
_primitive.def_effectful_abstract_eval(lambda *_, jaxpr: ([v.aval for v in jaxpr.outvars], jaxpr.effects))
mlir.register_lowering(_primitive, _lower)
