"""Code handwritten digits as sparse affine combinations of other digits: `python -m benchmarks.demo`.

Each image c gets the code x of min w‖x‖₁ + ½‖Bx − c‖² with Σx = 1, where the columns of B are other images.
A quarter of the pixels are held out of the fit, and the error on them is differentiated in w.

The images are scikit-learn's copy of E. Alpaydin and C. Kaynak's Optical Recognition of Handwritten Digits.
"""

import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_digits

import fastfb_jax as fb

ATOMS, IMAGES, HELD_OUT = 64, 256, 16
WEIGHT = 0.1
# The loss has a kink wherever a code's support changes, so the finite difference must be narrow. It divides
# the solves' error by its width, so its two solves need more digits than the default tolerance asks for.
NUDGE, NUDGED_TOL, DEFAULT_TOL = 1e-6, 1e-12, 1e-8


class Pixels(NamedTuple):
    """The same pixels of the dictionary, one image a column, and of the images to code, one a row."""

    dictionary: np.ndarray
    images: np.ndarray


class Report(NamedTuple):
    solutions: fb.Solution
    compile_seconds: float
    solve_seconds: float
    loss: float
    gradient: float
    finite_difference: float


def load() -> tuple[Pixels, Pixels]:
    """The pixels to fit and the held-out ones, scaled to [0, 1]."""
    rng = np.random.default_rng(0)
    digits = rng.permutation(load_digits().data / 16)
    dictionary, images = digits[:ATOMS].T, digits[ATOMS : ATOMS + IMAGES]
    held_out = rng.permutation(len(dictionary)) < HELD_OUT
    return (
        Pixels(dictionary[~held_out], images[:, ~held_out]),
        Pixels(dictionary[held_out], images[:, held_out]),
    )


def problem(weight: float, dictionary: np.ndarray, image: np.ndarray) -> fb.Composite:
    return fb.Composite(fb.L1(weight), fb.LeastSquares(dictionary, image), A=jnp.ones((1, ATOMS)), b=1.0)


def encode(weight: float, pixels: Pixels, tol: float | None = None) -> fb.Solution:
    return jax.vmap(lambda image: fb.solve(problem(weight, pixels.dictionary, image), tol=tol))(pixels.images)


def held_out_loss(weight: float, seen: Pixels, held_out: Pixels, tol: float) -> jax.Array:
    codes = encode(weight, seen, tol).x
    return jnp.mean((codes @ held_out.dictionary.T - held_out.images) ** 2)


def run(seen: Pixels, held_out: Pixels) -> Report:
    start = time.perf_counter()
    compiled = jax.jit(encode).lower(WEIGHT, seen).compile()
    compile_seconds = time.perf_counter() - start

    start = time.perf_counter()
    solutions = jax.block_until_ready(compiled(WEIGHT, seen))
    solve_seconds = time.perf_counter() - start

    # The tolerance is an argument, so that one compilation serves all three calls.
    evaluate = jax.jit(jax.value_and_grad(held_out_loss))
    loss, gradient = evaluate(WEIGHT, seen, held_out, DEFAULT_TOL)
    above, _ = evaluate(WEIGHT + NUDGE, seen, held_out, NUDGED_TOL)
    below, _ = evaluate(WEIGHT - NUDGE, seen, held_out, NUDGED_TOL)
    difference = float(above - below) / (2 * NUDGE)
    return Report(solutions, compile_seconds, solve_seconds, float(loss), float(gradient), difference)


def describe(report: Report) -> str:
    solutions = jax.device_get(report.solutions)
    counts = zip(*np.unique(solutions.status, return_counts=True), strict=True)
    steps, used = solutions.iterations, np.sum(np.abs(solutions.x) > 1e-9, axis=1)
    lines = {
        "statuses": ", ".join(f"{count} {fb.Status(status).name}" for status, count in counts),
        "worst residual": f"{solutions.residual.max():.1e}",
        "steps": f"median {np.median(steps):.0f}, most {steps.max()}",
        "digits in a code": f"median {np.median(used):.0f} of {ATOMS}",
        "compile time": f"{report.compile_seconds:.1f} s",
        "solves per second": f"{len(steps) / report.solve_seconds:,.0f}, after compiling",
        "held-out loss": f"{report.loss:.8f}",
        "gradient in w": f"{report.gradient:+.8f}",
        "finite difference": f"{report.finite_difference:+.8f}, from two solves at tol = {NUDGED_TOL}",
    }
    return "\n".join(f"  {name:<19}{value}" for name, value in lines.items())


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(
        f"Coding {IMAGES} digit images as sparse affine combinations of {ATOMS} others, in one call:\n"
        f"min w*|x|_1 + |Bx - c|^2/2 with sum(x) = 1, at w = {WEIGHT}, {HELD_OUT} of 64 pixels held out.\n",
        flush=True,
    )
    seen, held_out = load()
    report = run(seen, held_out)
    print(describe(report))
    first = jax.tree.map(lambda leaf: leaf[0], report.solutions)
    print("\nThe first image:", fb.explain(problem(WEIGHT, seen.dictionary, seen.images[0]), first))
    if not report.solutions.success.all():
        raise SystemExit("Some images were not solved.")


if __name__ == "__main__":
    main()
