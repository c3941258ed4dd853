"""Running a staged program in another float type, or where the compiler chooses the shardings.

A closure has to be staged as its author wrote it: in the dtype, and on the mesh, of the arrays that it holds.
The solver may run in another dtype, for which JAX has no public tool. It runs under `auto_axes`, which leaves
a staged program's explicit types in place, and `explicit_axes` around that fails under a sharded `vmap`.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.api_util import debug_info as debug_info_of
from jax.extend import core
from jax.sharding import NamedSharding

CALLS = ("jit", "closed_call", "remat2", "checkpoint")
_HIGHER_ORDER = ("scan", "while", "cond", "custom_linear_solve", "reduce", "scatter", "select_and_scatter")
# These leave JAX, or read the bits of a number, so they exist in one dtype only.
_FOREIGN = ("pure_callback", "io_callback", "ffi_call", "call_", "custom_", "linear_call")
_BITWISE = ("bitcast_convert_type", "nextafter")
CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")


class Change(NamedTuple):
    """How a program is to differ from what was staged."""

    dtypes: dict[Any, Any]  # old to new
    unsharded: bool
    x64: bool  # JAX's setting at staging, under which derivative rules must be staged too
    rules: bool = True  # whether custom derivative rules are kept
    checks: bool = True  # whether `checkify.check` is
    precision: str = "highest"  # of products

    def convert(self, value: Any) -> Any:
        dtype = self.dtypes.get(getattr(value, "dtype", None))
        return value if dtype is None else jax.lax.convert_element_type(value, dtype)


def float_types(old: Any, new: Any) -> dict[Any, Any]:
    """The replacement of one real type by another, and of the matching complex type."""
    pairs = (old, new), (np.result_type(old, np.complex64), np.result_type(new, np.complex64))
    return {np.dtype(a): np.dtype(b) for a, b in pairs if a != b}


def opened(program: Any) -> Any:
    """Without its constants. Versions of JAX differ in which programs have any."""
    return getattr(program, "jaxpr", program)


def called(eqn: core.JaxprEqn) -> Any:
    return eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]


def evaluate(change: Change, program: Any, *args: Any) -> list[Any]:
    """Like `eval_jaxpr`, on arguments that are already converted."""
    jaxpr, constants = opened(program), getattr(program, "consts", ())
    inputs = [*map(change.convert, constants), *args]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> Any:
        if not isinstance(atom, core.Literal):
            return values[atom]
        dtype = getattr(atom.aval, "dtype", None)
        return np.asarray(atom.val, dtype).astype(change.dtypes.get(dtype, dtype))

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, _apply(change, eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def equations(program: Any) -> Iterator[core.JaxprEqn]:
    """Every equation, nested ones included."""
    for eqn in opened(program).eqns:
        yield eqn
        for inner in _programs(eqn):
            yield from equations(inner)


def _is_program(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def _programs(eqn: core.JaxprEqn) -> list[Any]:
    values = (value if isinstance(value, tuple) else (value,) for value in eqn.params.values())
    return [item for value in values for item in value if _is_program(item)]


def keeps_its_dtype(eqn: core.JaxprEqn) -> bool:
    """Whether an equation rounds to the staged dtype, whatever `evaluate` is asked for."""
    name = eqn.primitive.name
    if name in CALLS + CUSTOM_RULES or name.startswith(_HIGHER_ORDER):
        return False
    return name.startswith(_FOREIGN) or bool(_programs(eqn))


def _apply(change: Change, eqn: core.JaxprEqn, args: list[Any]) -> Sequence[Any]:
    name = eqn.primitive.name
    if name == "reshard" and change.unsharded:
        return args
    if name == "check" and not change.checks:
        return []
    if name in CALLS or (name in CUSTOM_RULES and not change.rules):
        return evaluate(change, called(eqn), *args)
    if name in CUSTOM_RULES:
        return _with_its_rule(change, eqn)(*args)
    if change.dtypes and (name in _BITWISE or keeps_its_dtype(eqn)):
        pairs: Any = zip(args, eqn.invars, strict=True)
        args = [arg if arg.dtype == atom.aval.dtype else arg.astype(atom.aval.dtype) for arg, atom in pairs]
        return list(map(change.convert, _apply(change._replace(dtypes={}), eqn, args)))
    params = {key: _parameter(change, value, name) for key, value in eqn.params.items()}
    results = eqn.primitive.bind(*args, **params)
    return results if eqn.primitive.multiple_results else [results]


def _parameter(change: Change, value: Any, name: str) -> Any:
    if isinstance(value, NamedSharding) and change.unsharded:
        return None
    if isinstance(value, np.dtype):
        return change.dtypes.get(value, value)
    if name == "dot_general" and isinstance(value, tuple) and isinstance(value[0], jax.lax.Precision):
        return (jax.lax.Precision(change.precision),) * 2
    if not name.startswith(_HIGHER_ORDER):
        return value
    if isinstance(value, tuple) and any(map(_is_program, value)):
        items = [_parameter(change, item, name) for item in value]
        return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
    if not _is_program(value):
        return value
    examples = (_example(change, var.aval) for var in opened(value).invars)
    restaged = jax.make_jaxpr(functools.partial(evaluate, change, value))(*examples)
    return restaged if isinstance(value, core.ClosedJaxpr) else restaged.jaxpr


def _example(change: Change, aval: Any) -> Any:
    dtype = change.dtypes.get(aval.dtype, aval.dtype)
    if change.unsharded:
        return jax.ShapeDtypeStruct(aval.shape, dtype, weak_type=aval.weak_type)
    return aval.update(dtype=dtype)


def _is_inexact(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.inexact)


def stage_rule(eqn: core.JaxprEqn) -> tuple[core.ClosedJaxpr, list[int]]:
    """A custom rule as a program from primals and (co)tangents to (co)tangents, and the arguments that move.

    What the function closed over comes first, and a `custom_vjp` refuses to move it. An equation that was
    staged twice has lost their count, so it is found by trial.
    """
    errors: list[Exception] = []
    for first in range(eqn.params["num_consts"], len(eqn.invars) + 1):
        moving = [i for i, atom in enumerate(eqn.invars) if i >= first and _is_inexact(atom)]
        if errors and not moving:
            break
        try:
            return _stage_rule(eqn, moving), moving
        except Exception as error:
            if type(error).__name__ != "CustomVJPException":
                raise
            errors.append(error)
    raise errors[0]


def alone(eqn: core.JaxprEqn) -> core.Jaxpr:
    """The program of one equation."""
    inputs: list[Any] = [core.Var(atom.aval) for atom in eqn.invars]
    outputs: list[Any] = [core.Var(atom.aval) for atom in eqn.outvars]
    debug_info = debug_info_of("equation", alone, (), {})._replace(arg_names=None, result_paths=None)
    equations = [eqn.replace(invars=inputs, outvars=outputs)]
    return core.Jaxpr([], inputs, outputs, equations, eqn.effects, debug_info)


def _stage_rule(eqn: core.JaxprEqn, moving: list[int]) -> core.ClosedJaxpr:
    program = alone(eqn)
    inputs, outputs = program.invars, program.outvars
    forward = eqn.primitive.name == "custom_jvp_call"

    def rule(primals: list[Any], linear: list[Any]) -> Any:
        def of_moving(*values: Any) -> list[Any]:
            given = dict(zip(moving, values, strict=True))
            results = jax.core.eval_jaxpr(program, [], *(given.get(i, p) for i, p in enumerate(primals)))
            return [result for result, atom in zip(results, outputs, strict=True) if _is_inexact(atom)]

        at = [primals[index] for index in moving]
        return jax.jvp(of_moving, at, linear)[1] if forward else jax.vjp(of_moving, *at)[1](linear)

    linear = [inputs[index] for index in moving] if forward else filter(_is_inexact, outputs)
    with eqn.ctx.manager:
        return jax.make_jaxpr(rule)([atom.aval for atom in inputs], [atom.aval for atom in linear])


def _with_its_rule(change: Change, eqn: core.JaxprEqn) -> Any:
    """A function with a custom derivative, whose rule is staged as it was written and changed in its turn."""
    function: Any
    inexact = list(map(_is_inexact, eqn.outvars))

    def call(*args: Any) -> list[Any]:
        return evaluate(change, eqn.params["call_jaxpr"], *args)

    def staged() -> tuple[core.ClosedJaxpr, list[int]]:
        with jax.enable_x64(change.x64), jax.default_matmul_precision("highest"):
            return stage_rule(eqn)

    def push(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        rule, moving = staged()
        results = function(*primals)
        found = iter(evaluate(change, rule, *primals, *(tangents[index] for index in moving)))
        pairs = zip(results, inexact, strict=True)
        return results, [next(found) if moves else np.zeros(r.shape, jax.dtypes.float0) for r, moves in pairs]

    def pull(primals: Sequence[Any], cotangents: Sequence[Any]) -> tuple[Any, ...]:
        rule, moving = staged()
        linear = [cotangent for cotangent, moves in zip(cotangents, inexact, strict=True) if moves]
        found = dict(zip(moving, evaluate(change, rule, *primals, *linear), strict=True))
        return tuple(found.get(index) for index in range(len(primals)))

    if eqn.primitive.name == "custom_jvp_call":
        function = jax.custom_jvp(call)
        function.defjvp(push)
    else:
        function = jax.custom_vjp(call)
        function.defvjp(lambda *args: (call(*args), args), pull)
    return function
