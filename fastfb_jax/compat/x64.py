"""A float64 computation inside a program that has x64 off.

`jax.enable_x64` alone is not enough: `vmap` and `grad` revisit a staged program after the context has ended.
So the computation is one primitive with no float64 at its boundary, and each of its rules enters the context,
applies the same transformation to the program inside, and binds the primitive again.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir

from fastfb_jax.base.ambient import relaxed
from fastfb_jax.base.struct import PyTree, leaves_and_structure

Flat = Callable[..., Sequence[Any]]

_primitive = core.Primitive("fastfb_x64")
_primitive.multiple_results = True


def lacks_float64(platform: str) -> bool:
    """A TPU only emulates it. Apple's GPUs, under the names that two plugins give them, have none."""
    return platform.lower() in ("tpu", "metal", "mps")


def call(function: Callable[..., PyTree], on_tpu: Callable[..., PyTree] | None, *args: PyTree) -> PyTree:
    """`function(*args)` with x64 on. Where there is no float64, `on_tpu` is staged and run instead."""
    leaves, treedef = leaves_and_structure(args)
    x64, structures = jax.enable_x64.value, []

    def wide(*leaves: Any) -> list[Any]:
        results, structure = leaves_and_structure(function(*treedef.unflatten(leaves)))
        structures.append(structure)
        return results

    @relaxed
    def narrow(*leaves: Any) -> list[Any]:
        assert on_tpu is not None
        with jax.enable_x64(x64):
            return jax.tree.leaves(on_tpu(*treedef.unflatten(leaves)))

    results = _bind(wide, None if on_tpu is None else narrow, list(map(jnp.asarray, leaves)))
    return structures[0].unflatten(results)


def _bind(wide: Flat, narrow: Flat | None, args: Sequence[Any]) -> list[Any]:
    with jax.enable_x64(True):
        program = jax.make_jaxpr(wide)(*args)
    if any(isinstance(constant, jax.core.Tracer) for constant in program.consts):
        # A custom derivative rule has closed over a traced value, which must become an operand.
        count, jaxpr = len(program.consts), program.jaxpr
        return _bind(
            lambda *values: jax.core.eval_jaxpr(jaxpr, values[:count], *values[count:]),
            None,
            [*map(jnp.asarray, program.consts), *args],
        )
    return _primitive.bind(*args, program=program, narrow=narrow)


def _transformed(
    transform: Callable[..., Sequence[Any]], args: Sequence[Any], program: Any, narrow: Flat | None
) -> list[Any]:
    """Bind `transform(function, *args)` for each of the two functions."""
    wide = functools.partial(transform, core.jaxpr_as_fun(program))
    return _bind(wide, None if narrow is None else functools.partial(transform, narrow), args)


def _merged(values: Sequence[Any], positions: Sequence[int], replacements: Sequence[Any]) -> list[Any]:
    given = dict(zip(positions, replacements, strict=True))
    return [given.get(index, value) for index, value in enumerate(values)]


def _evaluate(*args: Any, program: Any, narrow: Flat | None) -> Sequence[Any]:
    with jax.enable_x64(True):
        return core.jaxpr_as_fun(program)(*args)


def _lower(ctx: Any, *args: Any, program: Any, narrow: Flat | None) -> Any:
    if narrow is not None and any(map(lacks_float64, ctx.platforms or ctx.module_context.platforms)):
        return mlir.lower_fun(narrow)(ctx, *args)
    inner = _with_wide_indices(ctx) if ctx.dim_var_values else ctx
    with jax.enable_x64(True):
        results = mlir.lower_fun(core.jaxpr_as_fun(program))(inner, *args)
    ctx.tokens_out = inner.tokens_out
    return results


def _with_wide_indices(ctx: Any) -> Any:
    """An export for several platforms passes the platform's index to each function, as a default integer.

    So it is converted, and functions that take one type are not reused where they would get the other.
    """
    wide = ir.RankedTensorType.get((), ir.IntegerType.get_signless(64))
    return ctx.replace(
        dim_var_values=[stablehlo.convert(wide, value) for value in ctx.dim_var_values],
        module_context=ctx.module_context.replace(lowering_cache={}, cached_primitive_lowerings={}),
    )


def _batch(axis: Any, args: Sequence[Any], dims: Sequence[Any], **params: Any) -> tuple[Any, Any]:
    if all(dim is None for dim in dims):
        results = _primitive.bind(*args, **params)
        return results, [None] * len(results)

    def mapped(function: Flat, *args: Any) -> Any:
        return jax.vmap(function, tuple(dims), spmd_axis_name=axis.spmd_name)(*args)

    results = _transformed(mapped, args, **params)
    return results, [0] * len(results)


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> tuple[Any, Any]:
    results = _primitive.bind(*primals, **params)
    count = len(primals)
    inputs = [index for index, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    outputs = [index for index, result in enumerate(results) if jnp.issubdtype(result.dtype, jnp.inexact)]

    def pushed(function: Flat, *args: Any) -> list[Any]:
        moving = [args[index] for index in inputs]
        found = jax.jvp(
            lambda *values: function(*_merged(args[:count], inputs, values)), moving, [*args[count:]]
        )
        return [found[1][index] for index in outputs]

    found = _transformed(pushed, [*primals, *(tangents[index] for index in inputs)], **params)
    return results, _merged(
        [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results], outputs, found
    )


def _transpose(cotangents: Sequence[Any], *args: Any, **params: Any) -> list[Any]:
    linear = [index for index, arg in enumerate(args) if ad.is_undefined_primal(arg)]
    known = [index for index in range(len(args)) if index not in linear]
    outputs = [index for index, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    blank, avals = [None] * len(args), [args[index].aval for index in linear]
    if not outputs:
        return blank

    def pulled(function: Flat, *values: Any) -> Any:
        fixed = _merged(blank, known, values[: len(known)])

        def of_linear(*values: Any) -> list[Any]:
            results = function(*_merged(fixed, linear, values))
            return [results[index] for index in outputs]

        # JAX reports a leak of its own whenever it transposes a program with an effect.
        with jax.check_tracer_leaks(False):
            return jax.linear_transpose(of_linear, *avals)([*values[len(known) :]])

    operands = [*(args[index] for index in known), *(cotangents[index] for index in outputs)]
    return _merged(blank, linear, _transformed(pulled, operands, **params))


# Some JAX versions expand certain operations before lowering. Inside the program, `_lower` sees to that.
_primitive.is_high = lambda *_, **__: False  # type: ignore[method-assign]
_primitive.def_impl(_evaluate)
_primitive.def_effectful_abstract_eval(lambda *_, program, narrow: (program.out_avals, program.effects))
mlir.register_lowering(_primitive, _lower)
batching.fancy_primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
