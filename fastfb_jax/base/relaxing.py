"""Running a program that was staged on explicit mesh axes where the compiler chooses the shardings.

A closure has to be staged on the mesh of the arrays that it holds, but the solver runs on automatic axes.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.sharding import NamedSharding

_CALLS = ("jit", "closed_call", "remat2", "checkpoint")
_CONTROL_FLOW = ("scan", "while", "cond")


def evaluate(program: Any, *args: Any) -> list[Any]:
    """Like `eval_jaxpr`, but with every sharding left out."""
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *args], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, _apply(eqn, read(eqn.invars)), strict=True))
    return read(jaxpr.outvars)


def _apply(eqn: core.JaxprEqn, args: list[Any]) -> Sequence[Any]:
    name = eqn.primitive.name
    if name == "reshard":
        return args
    if name in _CALLS:
        return evaluate(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], *args)
    if name == "custom_jvp_call":
        return _with_its_rule(eqn)(*args)
    params = {key: None if isinstance(value, NamedSharding) else value for key, value in eqn.params.items()}
    if name in _CONTROL_FLOW:
        params |= {
            key: _restaged(value) for key, value in params.items() if key.endswith(("jaxpr", "branches"))
        }
    results = eqn.primitive.bind(*args, **params)
    return results if eqn.primitive.multiple_results else [results]


def _example(aval: Any, sharding: Any = None) -> jax.ShapeDtypeStruct:
    sharding = None if sharding is None or sharding.mesh.empty else sharding
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, sharding=sharding, weak_type=aval.weak_type)


def _restaged(program: Any) -> Any:
    if isinstance(program, tuple):
        return tuple(map(_restaged, program))
    return jax.make_jaxpr(functools.partial(evaluate, program))(*map(_example, program.in_avals))


def _with_its_rule(eqn: core.JaxprEqn) -> Any:
    """A `custom_jvp` function whose rule is staged on the original mesh, and then relaxed in its turn."""
    inputs: list[Any] = [core.Var(atom.aval) for atom in eqn.invars]
    debug_info = eqn.params["call_jaxpr"].jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    alone = core.Jaxpr([], inputs, eqn.outvars, [eqn.replace(invars=inputs)], eqn.effects, debug_info)
    moving = [index for index, atom in enumerate(inputs) if jnp.issubdtype(atom.aval.dtype, jnp.floating)]

    def original(primals: list[Any], tangents: list[Any]) -> Any:
        def of_moving(*values: Any) -> list[Any]:
            given = dict(zip(moving, values, strict=True))
            return jax.core.eval_jaxpr(alone, [], *(given.get(i, primal) for i, primal in enumerate(primals)))

        return jax.jvp(of_moving, [primals[index] for index in moving], tangents)

    function = jax.custom_jvp(lambda *args: evaluate(eqn.params["call_jaxpr"], *args))

    @function.defjvp
    def rule(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        examples = [_example(atom.aval, atom.aval.sharding) for atom in inputs]
        with eqn.ctx.manager:
            program = jax.make_jaxpr(original)(examples, [examples[index] for index in moving])
        results = evaluate(program, *primals, *(tangents[index] for index in moving))
        return results[: len(eqn.outvars)], results[len(eqn.outvars) :]

    return function
