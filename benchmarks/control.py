"""Time a step of the manual's closed loop beside DAQP."""

import functools
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import daqp
import jax
import jax.numpy as jnp
import numpy as np

import fastfb_jax as fb
from benchmarks.common import describe_machine, markdown_table
from benchmarks.publishing import choose_cases, page_blocks, publish, run_blocks
from benchmarks.speed.cells import NOTHING, duration, number
from benchmarks.speed.forms import conic
from benchmarks.speed.problems import MissingData, control_qps
from benchmarks.speed.solvers.clarabel import solve_conic
from benchmarks.speed.solvers.compiled import compile_timed

STEPS, ROUNDS, ACCURACY = 200, 101, 1e-5
_INFINITY = 1e30

# One step's QP as DAQP takes it: q, and the upper and lower sides of any bounds and then of the rows.
Vectors = tuple[np.ndarray, np.ndarray, np.ndarray]


class Loop(NamedTuple):
    title: str
    steps: int
    compile_seconds: float
    ours: Callable[[], Any]
    calls: Callable[[], Any]  # DAQP on vectors that were recorded
    closed: Callable[[], Any] | None  # DAQP with the plant in NumPy


def _model(P: np.ndarray, G: np.ndarray, first: Vectors) -> daqp.Model:
    model = daqp.Model()
    model.setup(P, first[0], G, *first[1:], np.zeros(len(first[1]), np.intc))
    return model


def _replay(P: np.ndarray, G: np.ndarray, steps: Sequence[Vectors]) -> list[np.ndarray]:
    model, plans = _model(P, G, steps[0]), []
    for q, upper, lower in steps:
        model.update(f=q, bupper=upper, blower=lower)
        plans.append(model.solve()[0])
    return plans


def _check(P: np.ndarray, G: np.ndarray, steps: Sequence[Vectors], answers: Any) -> None:
    """Each answer holds the first entries of a plan."""
    for (q, upper, lower), answer in zip(steps, answers, strict=True):
        rows = np.vstack([np.eye(len(upper) - len(G), len(P)), G])
        rows, sides = np.vstack([rows, -rows]), np.append(upper, -lower)
        instance = {"P": P, "q": q, "G": rows[sides < _INFINITY], "h": sides[sides < _INFINITY]}
        exact = solve_conic(conic(instance), 1e-12)[0][: len(answer)]
        if not (abs(answer - exact) <= ACCURACY * np.maximum(1, abs(exact))).all():
            raise SystemExit("An answer is wrong.")


def chain(masses: int, inputs: int, horizon: int) -> Loop:
    sizes, *definitions = page_blocks("control")[:4]
    page = run_blocks(definitions, run_blocks([sizes]), masses=masses, inputs=inputs, horizon=horizon)
    weights, (start, gusts) = np.resize([8.0, 0.5, 3.0], masses), page.scenario(STEPS)
    arrays = jax.tree.map(jnp.asarray, (weights, start, gusts))
    executable, seconds, _ = compile_timed(page.closed_loop, *arrays)

    origin, size = jnp.zeros(len(start)), horizon * inputs
    qp, slopes = page.controller(weights)(origin), jax.jacfwd(page.controller(weights))(origin)
    P, G, F, E = (np.asarray(matrix, float) for matrix in (qp.P, qp.G, slopes.q, slopes.h))
    A, B = np.float64(jax.jacfwd(page.dynamics)(origin, jnp.zeros(inputs))), page.transition[:, -inputs:]
    E, upper = np.pad(E, [(size, 0), (0, 0)]), np.repeat([page.most_force, page.most_change], size)
    lower = -upper

    def vectors(state: np.ndarray) -> Vectors:
        shift = E @ state
        return F @ state, upper + shift, lower + shift

    def closed() -> tuple[list[np.ndarray], list[np.ndarray]]:
        model, states, forces = _model(P, G, vectors(start)), [start], []
        for gust in gusts:
            q, above, below = vectors(states[-1])
            model.update(f=q, bupper=above, blower=below)
            forces.append(model.solve()[0][:inputs])
            states.append(A @ states[-1] + B @ forces[-1] + gust)
        return states[:-1], forces

    *ours, solved = executable(*arrays)
    if not solved.all():
        raise SystemExit("A step was not solved.")
    for states, forces in (ours, closed()):
        steps = [vectors(state) for state in np.asarray(states, float)]
        _check(P, G, steps, np.asarray(forces))
    calls = functools.partial(_replay, P, G, steps)
    title = f"{masses} masses, {size} variables and as many rows"
    return Loop(title, STEPS, seconds, lambda: jax.block_until_ready(executable(*arrays)), calls, closed)


def robot() -> Loop:
    batch = control_qps()

    def loop(shared: Any, own: Any) -> Any:
        first = fb.QP(**shared, **{name: array[0] for name, array in own.items()})
        prepared = fb.prepare(first)

        def step(previous: fb.Solution, own: Any) -> tuple[fb.Solution, Any]:
            solution = fb.solve(fb.QP(**shared, **own), prepared=prepared, warm_start=previous)
            return solution, jnp.where(solution.success, solution.x, jnp.nan)

        return jax.lax.scan(step, fb.cold_start(first), own)[1]

    arrays, P, G = jax.tree.map(jnp.asarray, (batch.shared, batch.own)), batch.shared["P"], batch.shared["G"]
    executable, seconds, _ = compile_timed(loop, *arrays)
    steps = [(each["q"], each["h"], np.full_like(each["h"], -_INFINITY)) for each in batch]
    calls = functools.partial(_replay, P, G, steps)
    for plans in (np.asarray(executable(*arrays)), calls()):
        _check(P, G, steps, plans)
    title = f"a walking robot's {len(steps)} recorded steps, {len(P)} variables and {len(G)} rows"
    return Loop(title, len(steps), seconds, lambda: jax.block_until_ready(executable(*arrays)), calls, None)


CASES: dict[str, Callable[[], Loop]] = {
    "small": functools.partial(chain, 2, 1, 10),
    "page": functools.partial(chain, 3, 2, 10),
    "large": functools.partial(chain, 6, 3, 20),
    "robot": robot,
}


def row(loop: Loop) -> list[str]:
    """The solvers take turns, so that a drift in the machine's speed leaves their ratios alone."""
    times: dict[Any, list[float]] = {run: [] for run in (loop.ours, loop.closed, loop.calls) if run}
    for _ in range(ROUNDS):
        for run, found in times.items():
            began = time.perf_counter()
            run()
            found.append((time.perf_counter() - began) / loop.steps)

    def cell(run: Any) -> str:
        ratio = statistics.median(np.divide(times[run], times[loop.ours]))
        return duration(statistics.median(times[run])) + f": {number(ratio)}×" * (run is not loop.ours)

    cells = [cell(run) if run else NOTHING for run in (loop.ours, loop.closed, loop.calls)]
    return [loop.title, *cells, duration(loop.compile_seconds)]


def main() -> None:
    (names, output), rows = choose_cases("control", __doc__, CASES), []
    for name in names:
        try:
            rows.append(row(CASES[name]()))
            print(*rows[-1], sep="; ", flush=True)
        except MissingData as error:
            print(f"{name} is left out: {error}")
    if output or len(rows) == len(CASES):
        header = ["one step of", "fastfb_jax", "DAQP, plant in NumPy", "DAQP's calls alone", "our compiling"]
        publish("control", markdown_table(header, rows), {"control": describe_machine(["daqp"])}, file=output)


if __name__ == "__main__":
    main()
