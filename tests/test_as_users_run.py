"""The README and the seeded applications, as users run them."""

import os
import subprocess
import sys

import pytest

from benchmarks.differential import verdicts
from benchmarks.differential.families import APPLICATIONS
from tests.test_docs import EXAMPLES, ROOT

PLAIN = """
import jax
assert not jax.config.jax_enable_x64 and not jax.config.values["jax_disable_most_optimizations"]
"""


def run(script):
    """In a fresh process at JAX's defaults."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("XLA_", "JAX_"))}
    command = [sys.executable, "-c", PLAIN + script]
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.quick
def test_the_readmes_example():
    check = """
step = 0.01
ahead, behind = (jnp.sum(code(cs[0], 0.5 + k * step).x ** 2) for k in (1, -1))
print(batch.x.dtype, abs(slope * 2 * step / (ahead - behind) - 1) < 0.01)
"""
    assert run("".join(EXAMPLES["README.md"]) + check).split() == ["float32", "True"]


# Each case is mostly compile time. The benchmark runs every family in float32 too.
CASES = [(family, None) for family in APPLICATIONS]
CASES += [(family, "float32") for family in ("filter-linear", "contact", "ik-equality")]
# Each has a near relative among the others, which are quick.
RELATIVES = {
    (family, None) for family in ("filter-quadratic", "mpc-sparse", "ik-damped", "logistic", "contact")
}
RELATIVES |= {("filter-linear", "float32"), ("ik-equality", "float32")}


@pytest.mark.parametrize(
    ("family", "precision"),
    [pytest.param(*case, marks=[pytest.mark.quick] * (case not in RELATIVES)) for case in CASES],
)
def test_an_application_has_no_false_status_and_no_wrong_gradient(family, precision):
    found = [result.verdict for _, result in verdicts(family, range(40), precision)]
    assert set(found) <= {"right", "undecided", "NaN gradient"}
    assert found.count("right") >= (27 if precision else 40)


@pytest.mark.quick
def test_a_batch_whose_matrices_are_constants_compiles_and_is_right():
    """On JAX 0.10 it is one native function, and XLA aborts if that has an unread argument."""
    script = """
import jax, jax.numpy as jnp, numpy as np, fastfb_jax as fb
angles = np.linspace(0, 2 * np.pi, 2100, endpoint=False)
G, points = np.float32([np.cos(angles), np.sin(angles)]).T, jnp.array([[3.0, 0], [0, -2], [0.3, 0.4]])
nearest = jax.vmap(lambda point: fb.solve(fb.QP(jnp.eye(2), -point, G=G, h=np.ones(2100))).x)
slopes = jax.jit(jax.grad(lambda points: jnp.sum(nearest(points) ** 2) / 2))(points)
np.testing.assert_allclose(slopes, [[0, 0], [0, 0], [0.3, 0.4]], atol=1e-5)
"""
    run(script)
