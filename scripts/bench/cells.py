"""Nanoseconds per cell update: python scripts/bench/cells.py [--points N ...] [MODEL or FILE.cellml ...]"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from polydg_mpi.equations.tissue.cells import (
    MODEL_NAMES,
    CellModel,
    advance,
    cell_model,
    history_rows,
    multistep,
    prime,
)


def best_seconds(action: Callable[[], object], budget: float) -> float:
    action()  # compiles
    times: list[float] = []
    while len(times) < 3 or sum(times) < budget:
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return min(times)


def measure(model: CellModel, points: int, budget: float) -> dict[str, float]:
    """Each operation's time per point, on random potentials between rest and the peak: the worst case for tables."""
    span = 1.5 * (model.spike_threshold - model.initial_potential)
    u = model.initial_potential + span * np.random.default_rng(0).random(points)
    states = np.repeat(model.initial_states[:, None], points, axis=1)
    dt = model.suggested_timestep / 100  # keeps the states near their start however often the step is repeated
    seconds = {
        "current": best_seconds(lambda: model.current(u, states), budget),
        "advance": best_seconds(lambda: advance(model, u, states, states, states, dt), budget),
    }
    for order in (2, 3):
        history = np.zeros((history_rows(model, order), points))
        for _ in range(order - 1):
            prime(model, u, states, history, order)
        seconds[f"order {order}"] = best_seconds(
            lambda h=history, k=order: multistep(model, u, states, h, k, dt), budget
        )
    return {name: 1e9 * value / points for name, value in seconds.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=MODEL_NAMES)
    parser.add_argument("--points", type=int, nargs="+", default=[20_000, 500_000])
    parser.add_argument("--seconds", type=float, default=0.2, help="time spent on each figure")
    arguments = parser.parse_args()
    for name in arguments.models:
        if name.endswith(".cellml"):
            from polydg_mpi.equations.tissue.cells.cellml import load_cellml

            model = load_cellml(Path(name))
        else:
            model = cell_model(name)
        for points in arguments.points:
            figures = measure(model, points, arguments.seconds)
            print(f"{model.name[:20]:20} {points:8} points, ns:", *(f" {k} {v:6.1f}" for k, v in figures.items()))


if __name__ == "__main__":
    main()
