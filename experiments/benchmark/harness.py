"""What every benchmark suite uses: the settings, the stopwatch and a row of the table."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import torch

T = TypeVar("T")
# Longer runs vary little, and repeating them would make the table take hours.
LONG_RUN_SECONDS = 5.0
# Short calls fill this long a repeat, which outlasts the spinning of the other side's idle threads.
WINDOW_SECONDS = 0.4
PAPER_METHODS = ("augmented", "proximal", "preconditioned")


@dataclass
class Settings:
    """Keys of the command line. `scale` multiplies the sizes of generated problems."""

    suites: str = "all"
    device: str = "cpu"
    threads: int = 2
    seed: int = 0
    scale: float = 1.0
    repeats: int = 5
    data: Path | None = None
    paper_methods: bool = True
    paper_seconds: float = 10.0

    @property
    def methods(self) -> tuple[str, ...]:
        return ("auto", *PAPER_METHODS) if self.paper_methods else ("auto",)

    def time_limit(self, method: str) -> float | None:
        return None if method == "auto" else self.paper_seconds

    def size(self, standard: int) -> int:
        return max(2, round(standard * self.scale))


@dataclass
class Row:
    """One comparison. Accuracies are recomputed outside the solvers; `met` is ours on target."""

    work: str
    method: str
    peer: str
    ours: float
    theirs: float
    unit: str = "s"
    accuracy: str = ""
    met: bool = True


def timed(function: Callable[[], T], settings: Settings) -> tuple[float, T]:
    """The least seconds of several calls, since other load only adds time; and the result."""
    seconds: list[float] = []
    window = WINDOW_SECONDS * settings.repeats
    while len(seconds) <= settings.repeats or sum(seconds) < window:
        began = time.perf_counter()
        result = function()
        if settings.device.startswith("cuda"):
            torch.cuda.synchronize()
        seconds.append(time.perf_counter() - began)
        if seconds[-1] > LONG_RUN_SECONDS:
            break
    return min(seconds), result


def interleaved(functions: Sequence[Callable[[], object]], settings: Settings) -> list[float]:
    """The least seconds of each function, taken in turns, for differences smaller than drift."""
    once = replace(settings, repeats=0)
    turns = [[timed(f, once)[0] for f in functions] for _ in range(settings.repeats + 1)]
    return [min(seconds) for seconds in zip(*turns, strict=True)]
