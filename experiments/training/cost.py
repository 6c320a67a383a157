"""The time of one step, over Cooper's: python -m experiments.training.cost."""

import time
from typing import Any

import torch

from experiments.training import methods, rivals
from experiments.training.tasks import TASKS

RULES = (methods.minimax, rivals.cooper_ascent, rivals.cooper_nupi, rivals.cooper_augmented)
ROUNDS, STEPS = 30, 50


def main() -> None:
    torch.set_num_threads(1)
    for name in ("deferral", "curve", "classes", "components", "pendulum", "examples"):
        steps, fastest = [], [float("inf")] * len(RULES)
        for rule in RULES:
            task: Any = TASKS[name]()
            options = {"gain": 0.1} if rule in RULES[2:] else {}
            optimizer = torch.optim.Adam(task.parameters(), task.adam_lr, fused=True)
            steps.append(rule(task, optimizer, **options))
        # The methods take turns, so that a busy machine slows them all alike.
        for _ in range(ROUNDS):
            for number, step in enumerate(steps):
                start = time.process_time()
                for _ in range(STEPS):
                    step()
                fastest[number] = min(fastest[number], (time.process_time() - start) / STEPS)
        print(
            name, *(f"{r.__name__} {1e6 * t:.0f} µs" for r, t in zip(RULES, fastest, strict=True))
        )


if __name__ == "__main__":
    main()
