"""The same iterates at a fraction of the cost, by leaving out columns that provably stay at zero.

While x_j stays zero, column j adds nothing to Bx or Ax, and the splits carry the images of their other
sequences. It stays zero as long as |v_j|/τ + |A_jᵀη + B_jᵀ(Bx − c)| ≤ 1, where v is the point and η the
multiplier of the prox step. By Cauchy-Schwarz this holds while (η, Bx) stays within a radius of where a
segment began. So a segment runs the library's method on the columns of small radius, measures how far
(η, Bx) went, and is run again on more columns if that was too far. The narrow problem is that of the
solver's own working set, whose choice of columns would change the iterates.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import fastfb_jax as fb
from benchmarks.paper.setting import Instance
from fastfb_jax.problems.form import Form
from fastfb_jax.problems.restriction import Known, restrict
from fastfb_jax.problems.standardise import standardise

# Setting up a segment costs about as much as this many steps on all columns.
_OVERHEAD = 12
_LENGTHS = 2 ** np.arange(4, 15)


class WorkingSet:
    """Advances one method on one instance."""

    def __init__(self, instance: Instance, name: str) -> None:
        self.instance, self.choices = instance, instance.choices(name)
        self.method = self.choices["method"]
        self.is_flag = isinstance(self.method, fb.FLAG)
        self.lengths = np.sqrt(np.sum(instance.A**2, axis=0) + np.sum(instance.B**2, axis=0))
        A, b, B, c = instance[:4]
        fit = fb.Quadratic(B.T @ B, -c @ B) if B.shape[1] <= 2 * len(B) else fb.LeastSquares(B, c)
        self.form = jax.device_put(standardise(fb.Composite(fb.L1(), fit, A=A, b=b), None)[0])
        self.origin = Known.at(self.form, jnp.zeros(B.shape[1]))
        self.speed = 0.0  # of (η, Bx), per step
        self.column_steps = 0

    def advance(self, state: fb.State, stop: int) -> fb.State:
        """The state after step `stop`. Its `last.force`, which no later step reads, is not restored."""
        state = jax.tree.map(np.asarray, state)
        while state.k < stop:
            radii = self._radii(state)
            order = np.argsort(radii)
            length, width = self._plan(radii[order], stop - int(state.k))
            columns = np.sort(order[:width])
            narrow, distance = self._run(state, columns, length)
            self.column_steps += width * length
            holds = width == len(radii) or distance + 1e-7 < radii[order[width]]  # with room for rounding
            self.speed = distance / length if holds else max(2 * self.speed, distance / length, 1e-9)
            if holds:
                state = self._widen(state, narrow, columns)
        return state

    def _gradient(self, x: np.ndarray) -> np.ndarray:
        return (self.instance.B @ x - self.instance.c) @ self.instance.B

    def _radii(self, state: fb.State) -> np.ndarray:
        """How far (η, Bx) may move before each column can leave zero."""
        x = state.last.z.x
        slope = self._gradient(x) + _multiplier(self.method, state, self.instance.b) @ self.instance.A
        margin, moving = 1 - np.abs(slope), x != 0
        if not self.is_flag:
            margin -= np.abs(state.last.y.x) / self.choices["splitting"].tau
            moving |= state.memory.previous.x != 0
        return np.where(moving, -np.inf, margin / self.lengths)

    def _plan(self, sorted_radii: np.ndarray, remaining: int) -> tuple[int, int]:
        """The length and the width of the segment that promises the cheapest steps."""
        n, lengths = len(sorted_radii), np.minimum(_LENGTHS, remaining)
        needed = np.maximum(np.searchsorted(sorted_radii, 1.3 * self.speed * lengths + 1e-7), 1)
        # Each width is compiled anew, so there are few.
        grain = np.where(needed <= 768, 32, 2 ** np.floor(np.log2(needed) - 1))
        widths = np.minimum(np.ceil(needed / grain) * grain, n)
        best = np.argmin(widths + _OVERHEAD * n / lengths)
        return int(lengths[best]), int(widths[best])

    def _run(self, state: fb.State, columns: np.ndarray, length: int) -> tuple[fb.State, float]:
        narrow = jax.tree.map(lambda leaf: leaf[columns] if leaf.shape == self.lengths.shape else leaf, state)
        problem = self.form, self.origin, columns, self.instance.beta
        narrow, distance = _segment(*problem, self.choices, narrow, length)
        return jax.tree.map(np.asarray, narrow), float(distance)

    def _widen(self, before: fb.State, narrow: fb.State, columns: np.ndarray) -> fb.State:
        def scatter(wide: np.ndarray, values: np.ndarray) -> np.ndarray:
            wide[columns] = values
            return wide

        state = jax.tree.map(
            lambda old, new: scatter(np.zeros_like(old), new) if old.shape != new.shape else new,
            before,
            narrow,
        )
        # At a left-out column one sequence is not zero but fades: FLAG's mean, and FastFB's v.
        if self.is_flag:
            mean = scatter(before.z.x * (before.k / narrow.k), narrow.z.x)
            return state._replace(z=state.z._replace(x=mean))
        k, alpha = np.arange(int(before.k), int(narrow.k)), self.method.alpha
        v = scatter(before.last.y.x * np.prod(1 - alpha / (2 * (k + alpha))), narrow.last.y.x)
        z, y, previous = (
            point._replace(adjoint_image=point.dual @ self.instance.A)
            for point in (state.z, state.last.y._replace(x=v), state.memory.previous)
        )
        memory = state.memory._replace(previous=previous, force=self._gradient(z.x))
        return state._replace(z=z, last=state.last._replace(y=y, z=z), memory=memory)


def _multiplier(method: fb.Method, state: fb.State, b: np.ndarray) -> np.ndarray:
    """The η of the latest prox step."""
    y = state.last.y
    return y.dual + method.penalty * (y.image - b) if isinstance(method, fb.FLAG) else y.dual


@jax.jit
def _segment(
    whole: Form, origin: Known, columns: jax.Array, beta: float, choices: dict, start: fb.State, length: int
) -> tuple[fb.State, jax.Array]:
    """The state `length` steps later, and the farthest that (η, Bx) went."""
    form, b = restrict(whole, origin, columns)[0], whole.b
    # Only the gradient is used, and this form of it takes no further product.
    h = fb.Smooth(lambda x: x @ lax.stop_gradient(form.gradient(x)), lipschitz=1 / beta)
    split, _ = fb.split(fb.Composite(fb.L1(), h, A=form.K.matrix, b=b), **choices)
    method = choices["method"]
    x, gradient, multiplier = start.last.z.x, split.forward(start.last.z), _multiplier(method, start, b)

    def step(_: int, carry: tuple[fb.State, jax.Array]) -> tuple[fb.State, jax.Array]:
        before, farthest = carry
        state = method.step(split, before)
        # ‖B·Δx‖² = ⟨Δx, Δ∇h⟩ needs no product.
        primal = jnp.sum((before.last.z.x - x) * (state.last.force - gradient))
        dual = jnp.sum((_multiplier(method, state, b) - multiplier) ** 2)
        return state, jnp.maximum(farthest, primal + dual)

    state, farthest = lax.fori_loop(0, length, step, (start, jnp.zeros(())))
    return state, jnp.sqrt(farthest)
