"""`WorstGroup`: group distributionally robust optimization."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsaddle.nn._arrays import (
    Array,
    at_least,
    at_most,
    between,
    cast,
    library,
    views,
    write,
    write_rows,
)
from torchsaddle.nn._fixed_rate import anchored
from torchsaddle.nn._tally import means_and_seen
from torchsaddle.nn.player import Player, as_index
from torchsaddle.sets import Simplex

GROUP_RATE, GROUP_PROPORTIONAL = 0.01, 0.1
#: No weight falls below this share of an equal one, so that a group can always come back.
GROUP_FLOOR = 1e-4


class WorstGroup(Player):
    """Turns a loss for each example into Σ wᵢ·(mean loss of group i), and learns the weights w.

    `Minimax` moves the weights, which sum to 1, towards the groups with the highest loss, so that
    the model minimises the worst group's loss. A group that a step lacks keeps its weight. By
    default the others share theirs anew by exponentiated ascent:

        wᵢ ∝ wᵢ·exp(rate·(ℓᵢ − ℓ̄)/σ)

    Here ℓᵢ is a group's loss, ℓ̄ their weighted mean, and σ the root mean square of ℓᵢ − ℓ̄ over
    the run. docs/constraints.md has the constants. This rule is measured, and not proven.

    With `lr`, they take the augmented step, with an anchor ŵ and the simplex's projection P:

        w ← P(w + lr·ℓ − 0.1(w − ŵ))        ŵ ← ŵ + 0.1(w − ŵ)

    Args:
        size: The number of groups, or their names.
        lr: A fixed rate for the weights, in place of the default rule.

    Attributes:
        weights: One for each group, starting equal.

    Example:
        >>> from torchsaddle.optim import Minimax
        >>> x = torch.zeros((), requires_grad=True)
        >>> targets, groups = torch.tensor([0.0, 0.0, 1.0, 4.0]), torch.tensor([0, 0, 1, 2])
        >>> worst = WorstGroup(3)
        >>> opt = Minimax(torch.optim.SGD([x], lr=0.05), worst)
        >>> for _ in range(1000):
        ...     opt.zero_grad()
        ...     worst((x - targets) ** 2, groups).backward()
        ...     opt.step()
        >>> [round(value, 1) for value in [x.item(), *worst.weights.tolist()]]
        [2.0, 0.5, 0.0, 0.5]

    References:
        Sagawa, Koh, Hashimoto and Liang, "Distributionally robust neural networks for group
        shifts", ICLR 2020.
    """

    _public = "weights"
    weights: Tensor

    def __init__(self, size: int | Sequence[str], lr: float | None = None) -> None:
        # A group's last loss, anchor and offset; the count of steps and the mean square.
        super().__init__(size, lr, rows=3, shared=2)

    def forward(self, losses: Tensor, groups: Any) -> Tensor:
        """The weighted sum of the groups' mean losses, to call `backward` on.

        Args:
            losses: One for each example, as `reduction="none"` gives.
            groups: The number of each example's group, from 0 to size − 1.
        """
        groups = as_index("groups", groups, "losses", losses)
        weights, losses = self._pick(self._follow(losses), "groups", groups), losses.flatten()
        counts = weights.new_zeros(self.size).index_add(0, groups, torch.ones_like(weights))
        return self._count((weights / counts[groups] * losses).sum(), losses, groups)

    def _start(self, public: Tensor) -> Tensor:
        return public.fill_(1 / self.size)

    def _learn(self) -> None:
        tally, shared, memory, public = views(self._tally, self.shared, self.memory, self.weights)
        (means, seen), xp = means_and_seen(tally[:, :-1]), library(tally)
        (last, anchor, offset), (steps, square) = memory, shared
        losses, weights = xp.where(seen, means, last), public + offset
        if self.lr is None:
            kept, moved, square = _exponentiated_step(weights, losses, seen, steps, square)
            moved = moved * ((public * seen).sum() / moved.sum())
        else:
            write(anchor, weights, (steps == 0) & seen.any())
            point, anchor = anchored(weights, anchor, self.lr * losses)
            kept = moved = _share_out((weights * seen).sum(), point, seen)
        moved = cast(moved, public)
        write_rows(memory, (losses, anchor, kept - moved), seen)
        write_rows(shared, (steps + 1, square), seen.any())
        write(public, moved, seen)
        self._forget()

    def _charts(self) -> dict[str, Tensor]:
        return self._labelled("group_loss", self.memory[0]) | self._labelled("weight", self.weights)


def _exponentiated_step(
    weights: Array, losses: Array, seen: Array, steps: Array, square: Array
) -> tuple[Array, Array, Array]:
    """The seen groups' weights to keep, those to use (up to a factor), and the mean square."""
    xp = library(weights)
    present = weights * seen
    mass = present.sum()
    excess = (losses - (present * losses).sum() / mass) * seen
    square = square + ((excess * excess).sum() / seen.sum() - square) / (steps + 1)
    excess = excess / (square + xp.finfo(weights.dtype).tiny) ** 0.5
    kept = weights * xp.exp(at_most(GROUP_RATE * excess, 1))
    kept = at_least(kept, GROUP_FLOOR / len(seen)) * seen
    kept = kept * (mass / kept.sum())
    used = kept * xp.exp(between(GROUP_PROPORTIONAL * excess, -1, 1))
    return kept, used, square


def _share_out(mass: Array, point: Array, seen: Array) -> Array:
    """The shares of `mass` that are nearest to `point`, with none for an entry that is not seen."""
    xp = library(point)
    below_top = point - xp.where(seen, point, -torch.inf).max()
    # An entry that is 1 or more below the largest is projected to zero.
    scaled = at_least(below_top / (mass + xp.finfo(point.dtype).tiny), -2)
    (shares,) = views(Simplex().project(torch.as_tensor(xp.where(seen, scaled, -2.0))))
    return mass * shares
