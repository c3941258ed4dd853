"""A computation that is traced only when it is lowered.

By then the platform and every enclosing `vmap` are known, so it is traced once, and for them alone. Until
then it is one primitive, whose rules only take notes. Its derivative is zero.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from fastfb_jax.base.ambient import relaxed
from fastfb_jax.base.struct import PyTree, leaves_and_structure
from fastfb_jax.compat import x64


class Target(NamedTuple):
    """What a program is lowered for."""

    platform: str  # "cpu", "gpu", or "tpu" for any device without float64
    devices: int | None  # over which the compiler spreads it; `None` inside `shard_map`
    exported: bool


class Level(NamedTuple):
    """One enclosing `vmap`. A leaf's batch axes come first, from the outermost to the innermost."""

    size: int
    batched: tuple[bool, ...]  # for each leaf of the arguments


class Site(NamedTuple):
    """What surrounds a call."""

    target: Target
    levels: tuple[Level, ...]
    differentiated: bool  # whether any argument has a tangent


_primitive = core.Primitive("fastfb_deferred")
_primitive.multiple_results = True


def call(
    function: Callable[..., list[Any]], blank: PyTree, *args: PyTree, calls_host: bool = False
) -> PyTree:
    """`function(site, *args)` gives the leaves of a result with the types of `blank`, with all batch axes.

    It may close over no traced value, and has no effect but unordered calls to the host.
    """
    (leaves, treedef), (blanks, structure) = leaves_and_structure(args), leaves_and_structure(blank)

    # The cache serves a second program that lowers the same call.
    @functools.partial(jax.jit, static_argnums=0)
    def solver(site: Site, *leaves: Any) -> list[Any]:
        return function(site, *treedef.unflatten(leaves))

    effects = jax.make_jaxpr(lambda: jax.debug.callback(print))().effects if calls_host else ()
    results = _primitive.bind(
        *map(jnp.asarray, leaves),
        function=solver,
        avals=tuple(map(jax.typeof, blanks)),
        levels=(),
        differentiated=False,
        calls=frozenset(effects),
    )
    return structure.unflatten(results)


def expanded(eqn: core.JaxprEqn, platform: str) -> Callable[..., list[Any]] | None:
    """What an equation of this primitive becomes on one device of a platform. For any other it is `None`."""
    if eqn.primitive is not _primitive:
        return None
    site = Site(Target(platform, 1, False), eqn.params["levels"], eqn.params["differentiated"])
    return functools.partial(eqn.params["function"], site)


def _batch(axis: Any, args: Sequence[Any], dims: Sequence[Any], **params: Any) -> tuple[Any, Any]:
    batched = tuple(dim is not None for dim in dims)
    if not any(batched):
        return _primitive.bind(*args, **params), [None] * len(params["avals"])
    args = [arg if dim is None else jnp.moveaxis(arg, dim, 0) for arg, dim in zip(args, dims, strict=True)]
    # The batch axis of the results is sharded like that of the arguments.
    (sharded, *_) = jax.typeof(args[batched.index(True)]).sharding.spec
    avals = tuple(core.unmapped_aval(axis.size, 0, aval, sharded) for aval in params["avals"])
    levels = (Level(axis.size, batched), *params["levels"])
    return _primitive.bind(*args, **params | {"avals": avals, "levels": levels}), [0] * len(avals)


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> tuple[Any, Any]:
    results = _primitive.bind(*primals, **params | {"differentiated": True})
    return results, [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]


@relaxed
def _lower(
    platform: str, ctx: Any, *args: Any, function: Any, levels: Any, differentiated: bool, **_: Any
) -> Any:
    module = ctx.module_context
    # A module with any part for a device without float64 can hold none.
    platform = "tpu" if any(map(x64.lacks_float64, module.platforms)) else platform
    devices = getattr(module.axis_context, "num_devices", None)
    site = Site(Target(platform, devices, module.lowering_parameters.for_export), levels, differentiated)
    return mlir.lower_fun(functools.partial(function, site))(ctx, *args)


def _evaluate(*args: Any, **params: Any) -> Any:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_primitive.bind, **params))(*args)


_primitive.def_impl(_evaluate)
_primitive.def_effectful_abstract_eval(lambda *_, avals, calls, **__: (avals, calls))
batching.fancy_primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _jvp
mlir.register_lowering(_primitive, functools.partial(_lower, "gpu"))
mlir.register_lowering(_primitive, functools.partial(_lower, "cpu"), platform="cpu")
