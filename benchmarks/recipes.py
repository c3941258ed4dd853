"""Run the manual's recipes, draw their results, and measure how `smoothing` trains through three LPs."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import fastfb_jax as fb
from benchmarks.common import FIGURES, markdown_table
from benchmarks.publishing import page_blocks, publish, run_blocks

MULTIPLES, DATA_SETS = (0.01, 0.1, 1, 10, 100), 5


def control(page: Any, positions: Any, forces: Any, weights: Any) -> None:
    positions.plot(page.states[0, :, : page.masses])
    positions.set(xlabel="step", ylabel="positions")
    forces.plot(page.forces[0], drawstyle="steps-post")
    for limit in (-page.most_force, page.most_force):
        forces.axhline(limit, color="0.6", linestyle=":")
    forces.set(xlabel="step", ylabel="forces")
    for line, truth in zip(weights.semilogy(page.history), page.truth, strict=True):
        weights.axhline(truth, color=line.get_color(), linestyle=":")
    weights.set(xlabel="training step", ylabel="weights")


def decisions(page: Any, regrets: Any, grid: Any) -> None:
    for multiple in MULTIPLES[:4]:
        models = [page.first, *page.train(page.first, multiple * page.default, *page.data)[4::5]]
        found = [page.held_out(model, *page.data) for model in models]
        regrets.plot(5 * np.arange(len(found)), found, label=f"κ = {multiple * page.default:.2g}")
    regrets.set(xlabel="training step", ylabel="held-out regret", ylim=(0, 0.4))
    regrets.legend(frameon=False, ncols=2)
    features, costs, least = page.data
    day = 500 + np.argmax(page.regrets(page.best(features @ page.first), costs, least)[500:])
    ends = np.stack([page.tails, page.heads])
    across, down = ends % len(page.nodes), ends // len(page.nodes)
    grid.plot(across, down, color="0.9")
    for name, predicted, style in (
        ("best", costs, {"color": "0.7", "linewidth": 7}),
        ("untrained", features @ page.first, {"color": "C3", "linestyle": "--"}),
        ("trained", features @ page.models[-1], {"color": "C2"}),
    ):
        used = np.asarray(page.best(predicted)[day] > 0.5)
        grid.plot(across[:, used], down[:, used], **style)[0].set_label(name)
    grid.set(aspect="equal", xticks=[], yticks=[])
    grid.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))


def constrained_outputs(page: Any, days: Any, losses: Any) -> None:
    for status, marker in ((fb.Status.SOLVED, "."), (fb.Status.INFEASIBLE, "x")):
        days.plot(
            page.demands[page.status == status], page.caps[page.status == status], marker, label=status.name
        )
    days.set(xlabel="demand", ylabel="cap")
    days.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    losses.semilogy(np.array(page.losses) - page.least)
    losses.set(xlabel="training step", ylabel="loss above the least")


def programmes(paths: Any) -> dict[str, tuple[np.ndarray, Any]]:
    """The rows of each LP, and the LP as a function of its costs."""
    pairs = np.vstack([np.kron(np.eye(6), np.ones(6)), np.kron(np.ones(6), np.eye(6))])
    sizes, b = np.random.default_rng(0).uniform(3, 8, (2, 30)), paths.programme(np.ones(40)).b
    return {
        "shortest paths": (paths.A, paths.programme),
        "the same, with the rows times 10": (
            10 * paths.A,
            lambda cost: fb.QP(None, cost, A=10 * paths.A, b=10 * b, lb=0.0),
        ),
        "a 6 × 6 assignment": (pairs, lambda cost: fb.QP(None, cost, A=pairs, b=1.0, lb=0.0)),
        "30 items that must cover two needs": (
            sizes,
            lambda cost: fb.QP(None, cost, G=sizes, h_lower=50.0, lb=0.0, ub=1.0),
        ),
    }


def smoothing_table() -> str:
    (statement, training, *_), rows = page_blocks("decisions"), []
    for title, (A, programme) in programmes(run_blocks([statement])).items():
        page, found = run_blocks([training], run_blocks([statement]), A=A, programme=programme), []
        for rng in map(np.random.default_rng, range(DATA_SETS)):
            data, first = page.sample(rng), rng.normal(0, 0.1, (6, A.shape[1]))
            trained = [page.train(first, multiple * page.default, *data)[-1] for multiple in MULTIPLES]
            fitted = np.linalg.lstsq(data[0][:500], data[1][:500])[0]
            found.append([page.held_out(model, *data) for model in (first, *trained, fitted)])
        rows.append([title, f"{page.default:.2g}", *(f"{regret:.3f}" for regret in np.mean(found, 0))])
    multiples = [f"{multiple:g} × default" for multiple in MULTIPLES]
    return markdown_table(["LP", "default κ", "untrained", *multiples, "least squares"], rows)


def main() -> None:
    for draw, panels in ((control, 3), (decisions, 2), (constrained_outputs, 2)):
        figure = Figure((7.5, 2.7), layout="constrained")
        draw(run_blocks(page_blocks(draw.__name__)), *figure.subplots(1, panels))
        figure.savefig(FIGURES / f"recipe_{draw.__name__}.png", dpi=90)
    publish("smoothing", smoothing_table())


if __name__ == "__main__":
    main()
