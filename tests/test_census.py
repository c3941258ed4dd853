"""The GPU census's counting, on a module written by hand and on a program whose turns are known."""

import jax
import jax.numpy as jnp
import pytest
from jax import lax

from benchmarks.census import module
from benchmarks.census.turns import Labelled

MODULE = """
%test (a: f32[8]) -> pred[] {
  %a = f32[8]{0} parameter(0)
  ROOT %go = pred[] fusion(%a), kind=kLoop, calls=%fused
}
%body (a: f32[8]) -> f32[8] {
  %a = f32[8]{0} parameter(0)
  ROOT %b = f32[8]{0} custom-call(%a, %a), custom_call_target="__cublas$gemm"
}
%nothing (a: f32[8]) -> f32[8] {
  ROOT %a = f32[8]{0} parameter(0)
}
ENTRY %main (x: f32[8]) -> f32[8] {
  %x = f32[8]{0} parameter(0)
  %k = s32[] parameter(1)
  %y = f32[8]{0} while(%x), condition=%test, body=%body, metadata={op_name="counted0/while"}
  %z = f32[8]{0} while(%y), condition=%test, body=%body, backend_config={"known_trip_count":{"n":"5"}}
  ROOT %w = f32[8]{0} conditional(%k, %z, %z), branch_computations={%nothing, %body}, op_name="counted1/cond"
}
"""


def test_launches_syncs_and_bytes_follow_the_turns():
    counts = module.count(MODULE, {(0, 0): 3, (1, 0): 0, (1, 1): 1})
    bodies, tests = 3 + 5 + 1, 3 + 1
    assert (counts["launches"], counts["syncs"], counts["library_calls"]) == (
        bodies + tests,
        tests + 1,
        bodies,
    )
    assert counts["bytes"] == 3 * 32 * bodies + 33 * tests


def test_a_loop_whose_turns_are_unknown_is_an_error():
    with pytest.raises(ValueError, match="not counted"):
        module.count(MODULE.replace("counted0", "other"), {})


def test_turns_are_those_of_the_accelerators_branch():
    def halved(x):
        return lax.while_loop(lambda x: x > 1, lambda x: lax.cond(x > 10, jnp.sqrt, lambda x: x / 2, x), x)

    program = jax.make_jaxpr(lambda x: lax.platform_dependent(x, cpu=jnp.negative, default=halved))(64.0)
    labelled = Labelled(program, counting=True)
    assert jax.jit(labelled.function())(64.0) == [1]
    jax.effects_barrier()
    assert labelled.turns == {(0, 0): 4, (1, 0): 3, (1, 1): 1}
