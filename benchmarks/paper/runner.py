"""Running one method on all instances of a size, with checkpoints."""

from pathlib import Path

import jax
import numpy as np
from jax import lax

import fastfb_jax as fb
from benchmarks.paper.setting import QUANTITIES, Instance, Size, recorded_steps
from benchmarks.paper.working_set import WorkingSet
from fastfb_jax.base.struct import PyTree
from fastfb_jax.tracing.records import standard_records


def checkpoint_path(folder: Path, size: Size, name: str) -> Path:
    return folder / f"{'x'.join(map(str, size))}_{name}.npz"


def _start(instance: Instance, name: str) -> fb.State:
    choices = instance.choices(name)
    return choices["method"].init(*fb.split(instance.problem, **choices))


def _advance(instance: Instance, name: str, state: fb.State, count: int) -> tuple[fb.State, jax.Array]:
    """The state `count` steps later, and its records. Unlike `fb.trace`, it resumes from a state."""
    choices = instance.choices(name)
    method, (split, _) = choices["method"], fb.split(instance.problem, **choices)
    previous = lax.fori_loop(0, count - 1, lambda _, state: method.step(split, state), state)
    state = method.step(split, previous)
    records = standard_records(fb.Snapshot(split, state, previous))
    return state, jax.numpy.stack([records[quantity] for quantity in QUANTITIES])


_start_one = jax.jit(_start, static_argnums=1)
_advance_one = jax.jit(_advance, static_argnums=1)
_advance_all = jax.jit(jax.vmap(_advance, (0, None, 0, None)), static_argnums=1)


def _stack(trees: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


class Run:
    """One method on several instances. `history` is indexed by recorded step, instance and quantity."""

    def __init__(self, instances: list[Instance], name: str, path: Path) -> None:
        self.instances, self.name, self.path = instances, name, path
        self.states = _stack([_start_one(instance, name) for instance in instances])
        self.steps, self.history = np.zeros(0, int), np.zeros((0, len(instances), len(QUANTITIES)))
        if path.exists():
            with np.load(path) as saved:
                if saved["history"].shape[1] != len(instances):
                    raise ValueError(f"{path} holds another number of instances. Choose another folder.")
                self.steps, self.history = saved["steps"], saved["history"]
                leaves, layout = jax.tree.flatten(self.states)
                self.states = jax.tree.unflatten(layout, [saved[f"arr_{i}"] for i in range(len(leaves))])

    @property
    def reached(self) -> int:
        return int(self.states.k[0])

    def extend(self, stop: int, vectorise: bool) -> None:
        """Go on to step `stop`, and save."""
        if stop <= self.reached:
            return
        steps = recorded_steps(stop)
        steps = steps[steps > self.reached]
        states, history = self._together(steps) if vectorise else self._one_by_one(steps)
        self.states, self.steps = states, np.r_[self.steps, steps]
        self.history = np.concatenate([self.history, history])
        self.path.parent.mkdir(parents=True, exist_ok=True)
        # An interruption must not leave half a file.
        draft = self.path.with_suffix(".draft.npz")
        np.savez(draft, *jax.tree.leaves(self.states), steps=self.steps, history=self.history)
        draft.replace(self.path)

    def _together(self, steps: np.ndarray) -> tuple[fb.State, np.ndarray]:
        instances, states, history = jax.device_put(_stack(self.instances)), self.states, []
        for count in np.diff(steps, prepend=self.reached):
            states, records = _advance_all(instances, self.name, states, int(count))
            history.append(records)
        return states, np.array(history)

    def _one_by_one(self, steps: np.ndarray) -> tuple[fb.State, np.ndarray]:
        states, history = [], np.zeros((len(steps), *self.history.shape[1:]))
        for i, instance in enumerate(self.instances):
            state = jax.tree.map(lambda leaf, i=i: leaf[i], self.states)
            working_set, on_device = WorkingSet(instance, self.name), jax.device_put(instance)
            for row, step in enumerate(steps):
                if step - state.k > 16:
                    state = working_set.advance(state, step - 1)
                state, history[row, i] = _advance_one(on_device, self.name, state, int(step - state.k))
            states.append(state)
        return _stack(states), history
