"""The time of our step over that of Cooper's: python -m experiments.training.cost."""

import random
import statistics
import time
from functools import partial
from typing import Any

import torch
from torch import Tensor

from experiments.training import methods, rivals
from experiments.training.data import Part
from experiments.training.tasks import TASKS
from experiments.training.tasks.base import FullBatch

RULES: dict[str, Any] = {
    "ours": methods.minimax,
    "ascent": rivals.cooper_ascent,
    "νPI": partial(rivals.cooper_nupi, gain=0.1),
    "AL": partial(rivals.cooper_augmented, gain=0.1),
}
SHAPES = ("deferral", "curve", "classes", "components", "pendulum", "obstacle", "examples")
ROUNDS, STEPS = 300, 10


class Bounds(FullBatch):
    """A lower bound on each output of one layer, for more constraints than any task has."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size, self.layer = size, torch.nn.Linear(8, size)
        self.training_part = Part(torch.randn(16, 8), torch.zeros(16), torch.zeros(16))

    def terms(self, part: Part) -> tuple[Tensor, Tensor]:
        outputs = self.layer(part.inputs)
        return outputs.square().mean(), 1 - outputs.mean(0)


def seconds_a_step(step: rivals.Step) -> float:
    # Untimed steps first, or a method would gain from following one that shares its code.
    for _ in range(STEPS):
        step()
    start = time.perf_counter()
    for _ in range(STEPS):
        step()
    return (time.perf_counter() - start) / STEPS


def main() -> None:
    torch.set_num_threads(1)
    shapes: dict[str, Any] = {name: TASKS[name] for name in SHAPES}
    shapes |= {f"{size} bounds": partial(Bounds, size) for size in (1000, 10_000)}
    for name, make in shapes.items():
        steps = {}
        for label, rule in RULES.items():
            task = make()
            steps[label] = rule(task, torch.optim.Adam(task.parameters(), task.adam_lr, fused=True))
        # Ratios are taken within a round, so that a busy machine slows both sides alike.
        orders = (random.sample(list(RULES), len(RULES)) for _ in range(ROUNDS))
        rounds = [{label: seconds_a_step(steps[label]) for label in order} for order in orders]
        ours = statistics.median(times["ours"] for times in rounds)
        ratios = (
            f"over {label} {statistics.median(t['ours'] / t[label] for t in rounds):.3f}"
            for label in list(RULES)[1:]
        )
        print(name, f"{1e6 * ours:.0f} µs", *ratios, sep=", ")


if __name__ == "__main__":
    main()
