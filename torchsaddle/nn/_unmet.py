"""Notices a constraint that cannot be met."""

import torch
from torch import Tensor

from torchsaddle.nn._control import Columns, ceiling

#: A multiplier of this many times the loss's spread over the violation's size outweighs the loss.
DOMINANCE = 14
#: The visits over which a constraint is judged to be stuck.
PATIENCE = 500


class Watch:
    """Judges the visits since the last check, and never waits for a device."""

    def __init__(self, now: Columns) -> None:
        self.last = torch.stack([now.visits, now.mean, now.square])
        #: The share of recent visits in which each constraint seemed impossible to meet.
        self.suspicion = torch.zeros_like(now.visits)
        self.was_broken = torch.zeros_like(now.visits[0], dtype=torch.bool)
        self.arrived: Tensor | None = None

    def unmet(self, now: Columns, multipliers: Tensor, spread: Tensor, broken: Tensor) -> list[int]:
        """Which to warn of. Once one is certain, its likely partners are named with it."""
        old_visits, old_mean, old_square = self.last
        self.last = torch.stack([now.visits, now.mean, now.square])
        visits = now.visits - old_visits
        integral, rms = now.offset + multipliers, now.square.sqrt()
        size, side = integral.abs(), integral.sign()
        # The violation since the last check over its mean in the run, if that stands out of noise.
        lately = (now.visits - old_visits * old_mean / now.mean) / visits
        lately = lately.where(side * now.mean > 0.15 * rms, 0)
        is_large = size * rms * len(rms) ** 0.5 > DOMINANCE * spread
        stuck = is_large & (lately > 0.9)
        self.suspicion.lerp_(stuck.to(visits), (visits / PATIENCE).clamp(0, 1))
        self.suspicion.masked_fill_(stuck & (size > 0.02 * ceiling(spread, rms)), 1)
        # Under plain SGD, a growing multiplier makes training surge or diverge before the ceiling.
        surged = ((now.square > 10 * old_square) & (self.suspicion > 0.1)).any()
        diverged, self.was_broken = broken & self.was_broken, broken
        most = self.suspicion.max()
        likely = (self.suspicion > most / 2) | (is_large & (lately > 0.5))
        return self._read(((most > 0.75) | surged | diverged) & likely)

    def _read(self, flags: Tensor) -> list[int]:
        if flags.device.type != "cpu":
            # The copy is not awaited: what has not arrived yet is read at the next check.
            if self.arrived is None:
                self.arrived = torch.zeros_like(flags, device="cpu").pin_memory()
            flags = self.arrived.copy_(flags, non_blocking=True)
        return flags.numpy().nonzero()[0].tolist()
