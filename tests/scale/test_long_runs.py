"""Progress, checkpoints, and batches in blocks."""

import io
import re
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fastfb_jax as fb
from tests.problems import paper_data, paper_problem, soft
from tests.test_docs import EXAMPLES

PROBLEM = paper_problem(*paper_data(3, 8, 12))
# Slow on purpose, so that there is something to watch and to resume.
PLAIN = {"polish": False, "max_iter": 25}


def shrink(c, progress=None):
    """The cheapest solve to compile. Its answer is soft(c, 1)."""
    problem = fb.Inclusion(lambda z, step: z - jnp.clip(z, -step, step), lambda z: z - c, beta=1.0)
    return fb.solve(problem, jnp.zeros_like(c), progress=progress)


def last_lines(screen):
    """What each closed bar left on the screen."""
    jax.effects_barrier()
    text = screen.getvalue()
    assert text.endswith("\n")
    return [line.split("\r")[-1] for line in text.split("\n")[:-1]]


def test_bars_show_the_residual_close_and_share_one_program(capsys, caplog):
    c, first, second = jnp.array([3.0, -0.5]), io.StringIO(), io.StringIO()
    solution = shrink(c, fb.progress_bar("first", file=first))
    (line,) = last_lines(first)
    assert line.startswith(f"first: {solution.iterations} steps")
    assert f"residual={solution.residual:.1e}" in line

    with jax.log_compiles():
        bar = fb.progress_bar("second", file=second)
        for progress in (bar, bar, True):
            shrink(c, progress)
    assert "Compiling" not in caplog.text
    assert [line[:7] for line in last_lines(second)] == ["second:"] * 2
    assert "residual=" in capsys.readouterr().err


def batch_loss(cs, progress):
    solutions = jax.vmap(lambda c: shrink(c, progress))(cs)
    return jnp.sum(solutions.x**2) / 2, solutions


def test_a_bar_under_jit_vmap_and_grad():
    cs, screen = np.random.default_rng(0).normal(size=(5, 3)) * 3, io.StringIO()
    bar = fb.progress_bar(file=screen, mininterval=0)
    slope, solutions = jax.jit(jax.grad(lambda cs: batch_loss(cs, bar), has_aux=True))(cs)
    np.testing.assert_allclose(slope, soft(cs, 1), atol=1e-6)
    (line,) = last_lines(screen)
    assert f"{solutions.iterations.max()} steps" in line and f"{solutions.residual.max():.1e}" in line
    assert screen.getvalue().count("residual=") > 2


@pytest.mark.parametrize(("progress", "callbacks"), [(False, 0), (True, 2)])
def test_a_vectorised_batch_has_one_callback_for_its_checks_and_one_for_its_end(progress, callbacks):
    lowered = jax.jit(lambda cs: batch_loss(cs, progress)).lower(jnp.ones((9, 3)))
    assert len(re.findall(r"custom_call @xla_\w*python_cpu_callback", lowered.as_text())) == callbacks


def test_a_function_hears_of_each_check():
    heard = []
    solution = shrink(
        jnp.array([3.0, -0.5]), lambda steps, residual: heard.append((int(steps), float(residual)))
    )
    jax.effects_barrier()
    assert max(heard) == (solution.iterations, solution.residual)


def test_mistakes_raise_at_once(monkeypatch):
    for progress in ("yes", fb.progress_bar):
        with pytest.raises(TypeError, match="progress must be"):
            shrink(jnp.ones(2), progress)
    with pytest.raises(TypeError, match="colur"):
        fb.progress_bar(colur="red")
    monkeypatch.setitem(sys.modules, "tqdm", None)
    with pytest.raises(ImportError, match=r"fastfb-jax\[progress\]"):
        fb.progress_bar("without tqdm")


def test_tqdm_is_not_imported_with_the_package():
    subprocess.run(
        [sys.executable, "-c", "import sys, fastfb_jax; assert 'tqdm' not in sys.modules"], check=True
    )


def through_a_checkpoint(tree, path):
    """By the manual's own recipe."""
    (block,), names = (
        [block for block in EXAMPLES["scale.md"] if "def restore" in block],
        {"jax": jax, "jnp": jnp},
    )
    exec(block.partition("\nleg = ")[0], names)
    names["save"](path, tree)
    return names["restore"](path, jax.eval_shape(lambda: tree))


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize(
    ("problem", "x0"),
    [
        (fb.Composite(fb.L1(), fb.LeastSquares(np.eye(2), np.ones(2))), None),
        (
            fb.Composite(fb.L1(), A=lambda x: {"sum": x["z"].sum(), "none": x["z"][:0]}),
            {"z": np.ones(2, complex)},
        ),
        (fb.Inclusion(fb.Orthant(), lambda z: z), np.ones(2, "float32")),
    ],
    ids=["an empty dual", "complex pytrees", "no objective"],
)
def test_every_kind_of_solution_comes_back_from_a_checkpoint(problem, x0, batch, tmp_path):
    rng, like = np.random.default_rng(0), jax.eval_shape(lambda: fb.solve(problem, x0, polish=False))
    solution = jax.tree.map(lambda v: jnp.asarray(rng.uniform(1, 9, batch + v.shape), v.dtype), like)
    chex.assert_trees_all_equal(through_a_checkpoint(solution, tmp_path / "saved"), solution, strict=True)


def test_a_solve_resumes_from_a_checkpoint(tmp_path):
    leg = jax.jit(lambda start: fb.solve(PROBLEM, warm_start=start, **PLAIN))
    blank = jax.eval_shape(lambda: fb.solve(PROBLEM, **PLAIN))
    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), blank)
    stopped = leg(zeros)
    assert stopped.status == fb.Status.MAX_ITER

    solution = through_a_checkpoint(stopped, tmp_path / "solution")
    np.testing.assert_array_equal(leg(solution).x, leg(stopped).x)
    for _ in range(40):
        solution = leg(solution)
    assert solution.success


def test_a_state_resumes_exactly(tmp_path):
    method = fb.FastFB()
    split, z = fb.split(PROBLEM, method=method)
    advance = jax.jit(lambda state: jax.lax.fori_loop(0, 30, lambda _, s: method.step(split, s), state))
    stopped = fb.trace(PROBLEM, method=method, num_steps=30, every=30).state
    resumed = advance(through_a_checkpoint(stopped, tmp_path / "state"))
    assert resumed.k == 60
    np.testing.assert_allclose(
        split.primal(resumed.z), split.primal(advance(advance(method.init(split, z))).z)
    )


def test_blocks_bound_the_memory_of_a_gradient():
    size, block, n = 400, 4, 24
    rng = np.random.default_rng(0)
    B, scales = np.linalg.qr(rng.normal(size=(2 * n, n)))[0], rng.uniform(1, 2, size)
    c = 3 * rng.normal(size=2 * n)

    @jax.checkpoint
    def loss(weight, scale):
        return jnp.sum(fb.solve(fb.Composite(fb.L1(weight), fb.LeastSquares(scale * B, c))).x)

    def total(weight, scales):
        return jax.lax.map(lambda scale: loss(weight, scale), scales, batch_size=block).sum()

    compiled = jax.jit(jax.grad(total)).lower(1.0, scales).compile()
    # One matrix for each instance would take more than this.
    assert compiled.memory_analysis().temp_size_in_bytes < size * B.nbytes / 4
    expected = sum(-np.sign(soft(scale * B.T @ c, 1)).sum() / scale**2 for scale in scales)
    np.testing.assert_allclose(compiled(1.0, scales), expected, rtol=1e-6)
