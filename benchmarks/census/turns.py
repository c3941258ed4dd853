"""How often each loop turns and each branch is taken, from a run of the accelerator's program on a CPU."""

import collections
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from fastfb_jax.compat import deferred

LABEL = "counted"
# Where an equation that only calls a program keeps it.
_CALLED = ("jaxpr", "call_jaxpr", "call", "program")
_BODIES = {"while": "body_jaxpr", "scan": "jaxpr"}


class Labelled:
    """A staged program with its calls inlined, the CUDA choices made, and a number on each loop and branch.

    The number shows in the compiled module's metadata. With `counting`, a run fills `turns`, whose keys are
    the number and the index of the branch.
    """

    def __init__(self, program: core.ClosedJaxpr, counting: bool) -> None:
        self.program, self.counting = program, counting
        self.turns: collections.Counter[tuple[int, int]] = collections.Counter()

    def function(self) -> Callable[..., list[Any]]:
        self._numbers = itertools.count()
        return functools.partial(self._run, self.program)

    def _run(self, program: Any, *args: Any) -> list[Any]:
        jaxpr = getattr(program, "jaxpr", program)
        known = dict(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True))
        known.update(zip(jaxpr.invars, args, strict=True))

        def value(atom: Any) -> Any:
            return atom.val if isinstance(atom, core.Literal) else known[atom]

        for eqn in jaxpr.eqns:
            known.update(zip(eqn.outvars, self._equation(eqn, list(map(value, eqn.invars))), strict=True))
        return list(map(value, jaxpr.outvars))

    def _equation(self, eqn: core.JaxprEqn, args: list[Any]) -> list[Any]:
        name, params = eqn.primitive.name, eqn.params
        if solver := deferred.expanded(eqn, "gpu"):
            return self._run(jax.make_jaxpr(solver)(*args), *args)
        if platforms := params.get("branches_platforms"):
            fitting = [names is None or "cuda" in names for names in platforms]
            return self._run(params["branches"][fitting.index(True)], *args[1:])
        if name in ("while", "scan", "cond"):
            return self._control_flow(eqn, args)
        if name == "custom_linear_solve":
            counts = params["const_lengths"]
            first = counts.matvec + counts.vecmat
            return self._run(
                params["jaxprs"].solve, *args[first : first + counts.solve], *args[sum(counts) :]
            )
        called = [params[key] for key in _CALLED if key in params]
        if called and name != "reduce":
            return self._run(called[0], *args)
        results = eqn.primitive.bind(*args, **params)
        return results if eqn.primitive.multiple_results else [results]

    def _control_flow(self, eqn: core.JaxprEqn, args: list[Any]) -> list[Any]:
        number, body = next(self._numbers), _BODIES.get(eqn.primitive.name)

        def counted(index: int, program: core.ClosedJaxpr) -> core.ClosedJaxpr:
            def run(*args: Any) -> list[Any]:
                if self.counting:
                    jax.debug.callback(functools.partial(self.turns.update, [(number, index)]))
                return self._run(program, *args)

            return jax.make_jaxpr(run)(*program.in_avals)

        if body is None:
            changed = {"branches": tuple(itertools.starmap(counted, enumerate(eqn.params["branches"])))}
        else:
            changed = {body: counted(0, eqn.params[body])}
        with jax.named_scope(f"{LABEL}{number}"):
            return eqn.primitive.bind(*args, **eqn.params | changed)
