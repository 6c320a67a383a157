"""`Constraints`: Lagrange multipliers for a network's loss."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsaddle._checks import ConvergenceWarning
from torchsaddle.nn._arrays import (
    Array,
    at_least,
    at_most,
    cast,
    means_and_seen,
    stack,
    views,
    write,
)
from torchsaddle.nn._control import (
    EQUALITY,
    INEQUALITY,
    Columns,
    Gains,
    adaptive_step,
    fixed_step,
    seems_unmet,
    track_loss,
)
from torchsaddle.nn.player import Player, as_index

CHECK_EVERY = 50
MOST_NAMED = 5
#: Above this size, a step with `index` works on the observed constraints only.
LARGEST_DENSE = 256
#: A multiplier stays far enough inside float32 to be multiplied by a gradient.
LARGEST = 1e30


class Constraints(Player):
    """Turns a loss and violations into the Lagrangian, loss + Σ λᵢ·gᵢ, and learns the λᵢ.

    `Minimax` steps the multipliers λ on the mean violation g of the calls that were
    back-propagated. By default they follow a proportional-integral rule with no rate to tune:

        u = |I| + a·(spread of the loss)/σ
        I ← P(I + rate·u·g/σ′)        λ = P(I + gain·u·g/σ)

    P keeps an inequality's multiplier at or above zero. σ and σ′ are the root mean squares of g
    over the run and lately. `rate` and `gain` fall as g changes sign. `rate` also falls while g is
    about to vanish anyway, and rises while the loss rests at its bottom. An equality has a far
    larger `gain`. docs/constraints.md has the constants. This rule is measured, and not proven.

    With `lr`, they take the augmented step, with an anchor λ̂:

        λ ← P(λ + lr·g − 0.1(λ − λ̂))        λ̂ ← λ̂ + 0.1(λ − λ̂)

    Args:
        size: The number of constraints, or their names.
        equality: Whether a violation should be zero, and not merely at most zero. One flag, or one
            for each constraint.
        lr: A fixed rate for the multipliers, in place of the default rule.

    Attributes:
        multipliers: One for each constraint, starting at zero. Write to it to start elsewhere.

    Example:
        >>> from torchsaddle.optim import Minimax
        >>> x = torch.zeros(2, requires_grad=True)
        >>> constraints = Constraints(["sum", "cap"], equality=[True, False])
        >>> opt = Minimax(torch.optim.SGD([x], lr=0.05), constraints)
        >>> for _ in range(3000):
        ...     opt.zero_grad()
        ...     constraints(x @ x, {"sum": x.sum() - 3, "cap": x[0] - 1}).backward()
        ...     opt.step()
        >>> [round(value, 1) for value in x.tolist() + constraints.multipliers.tolist()]
        [1.0, 2.0, -4.0, 2.0]

    References:
        You, Liu and Mallada's augmented saddle flow, for the anchor.

        Sohrabi, Ramirez, Zhang, Lacoste-Julien and Gallego-Posada, "On PI controllers for updating
        Lagrange multipliers in constrained optimization", ICML 2024.
    """

    _public = "multipliers"
    multipliers: Tensor
    #: Made at the first step on a device. It has single numbers unless the kinds are mixed.
    _gains: tuple[torch.device, Gains] | None = None
    _last_square: Tensor | None = None

    def __init__(
        self,
        size: int | Sequence[str],
        equality: bool | Sequence[bool] | Tensor = False,
        lr: float | None = None,
    ) -> None:
        super().__init__(size, lr, rows=len(Columns._fields), shared=3)
        flags = torch.as_tensor(equality, device="cpu")
        if flags.shape not in ((), (self.size,)) or flags.is_floating_point():
            raise ValueError(
                f"equality must be True, False or {self.size} such flags, but got {equality!r}"
            )
        self.equality = flags.bool().expand(self.size).clone()
        #: The tally's columns in each of this step's calls, or None if a step looks at them all.
        self._observed: list[Tensor] | None = [] if self.size > LARGEST_DENSE else None
        self._unmet: Tensor | None = None
        self._was_broken = torch.tensor(False, device="cpu")
        self._steps, self._warned = 0, False

    def forward(self, loss: Tensor, violations: Any, index: Any = None) -> Tensor:
        """The Lagrangian, to call `backward` on.

        Args:
            loss: A single number.
            violations: One for each constraint: a tensor, a list, or a dict by name. Values from
                outside the graph move the multipliers and give no gradient.
            index: Which constraints the violations belong to, if not all. The others stay put.
        """
        loss = torch.as_tensor(loss)
        if loss.numel() != 1:
            raise ValueError(
                f"loss has shape {tuple(loss.shape)}, but must be a single number; take its mean"
            )
        violations = self._gathered(violations, loss)
        multipliers, at = self._follow(violations), None
        if index is not None:
            index = torch.as_tensor(index)
            if index.dtype == torch.bool:
                raise TypeError("index is a mask, but must hold numbers; use mask.nonzero()[:, 0]")
            index = as_index("index", index, "violations", violations)
            multipliers, violations = self._pick(multipliers, "index", index), violations.flatten()
            at = torch.nn.functional.pad(index, (0, 1), value=self.size)
        elif violations.shape == (self.size,) or self.size == violations.numel() == 1:
            multipliers, violations = multipliers.clone(), violations.flatten()
        else:
            raise ValueError(
                f"violations has shape {tuple(violations.shape)}, but must have shape "
                f"({self.size},), one for each constraint; take the mean over the batch, or pass "
                "index= to say which constraints these are"
            )
        if self._observed is not None and torch.is_grad_enabled():
            if at is None or torch.compiler.is_compiling() or len(self._observed) > self.size:
                self._observed = None
            else:
                self._observed.append(at)
        values = torch.cat([violations.detach(), loss.detach().reshape(1).to(violations.device)])
        loss = loss.reshape(()) if loss.ndim else loss
        return self._count((multipliers * violations).sum() + loss, values, at)

    def _gathered(self, violations: Any, loss: Tensor) -> Tensor:
        if isinstance(violations, Mapping):
            if set(violations) != set(self.names or ()):
                raise ValueError(
                    f"violations has the keys {list(violations)}, but the constraints' names are "
                    f"{list(self.names or ())}; give Constraints the same names"
                )
            violations = [violations[name] for name in self.names or ()]
        if isinstance(violations, list | tuple) and violations:
            parts = [self._gathered(part, loss) for part in violations]
            if any(part.numel() != 1 for part in parts):
                raise ValueError(
                    f"the violations have the shapes {[tuple(part.shape) for part in parts]}, but "
                    "each must be a single number; take its mean over the batch"
                )
            return torch.cat([part.reshape(1) for part in parts])
        if not isinstance(violations, Tensor):
            dtype = torch.promote_types(loss.dtype, torch.float32)
            return torch.as_tensor(violations, dtype=dtype, device=loss.device)
        return violations.to(loss.device) if violations.device.type == "cpu" else violations

    def _forget(self) -> None:
        if self._observed is None:
            super()._forget()
            return
        # The list stays, since a call may come before zero_grad and its backward after.
        for at in self._observed:
            self._tally.index_fill_(1, at, 0)

    def _sum_over_ranks(self, device: torch.device, group: Any) -> None:
        self._observed = None
        super()._sum_over_ranks(device, group)

    def _learn(self) -> None:
        if self._observed == []:
            return
        tally, shared, *state = views(self._tally, self.shared, self.memory, self.multipliers)
        gains = self._gains_here()
        if self._observed is None:
            self._advance(tally, shared, state[0], state[1], gains)
        else:
            # A repeated index gets the same new values each time.
            *earlier, last = self._observed
            (at,) = views(torch.cat([*(at[:-1] for at in earlier), last]) if earlier else last)
            index, observed = at[:-1], tally[:, at]
            memory, multipliers = (part[..., index] for part in state)
            if not isinstance(gains.floor, float):
                gains = Gains(*(row[index] for row in gains))
            self._advance(observed, shared, memory, multipliers, gains)
            state[0][:, index], state[1][index] = memory, multipliers
        self._steps += 1
        if self._steps % CHECK_EVERY == 0 and not self._warned and not self._tally.is_meta:
            self._warn_of_unmet()
        self._forget()
        self._observed = None if self._observed is None else []

    def _advance(
        self, tally: Array, shared: Array, memory: Array, multipliers: Array, gains: Gains
    ) -> None:
        means, seen = means_and_seen(tally)
        old, violation = Columns(*memory), means[:-1]
        integral = old.offset + multipliers
        if self.lr is None:
            if not isinstance(shared, Tensor) and old.visits.min() == shared[0]:
                # Every constraint was seen in every step, and single numbers cost less.
                old = old._replace(visits=shared[0], last_step=shared[0])
            tracked, loss = track_loss(shared, means[-1])
            write(shared, tracked, seen[-1])
            new, integral, moved = adaptive_step(old, integral, violation, gains, loss, self.size)
        else:
            new, moved = fixed_step(old, integral, violation, gains.floor, self.lr)
            integral = moved
        moved = cast(at_most(at_least(moved, -LARGEST), LARGEST), multipliers)
        write(memory, stack(new._replace(offset=integral - moved)), seen[:-1])
        write(multipliers, moved, seen[:-1])

    def _gains_here(self) -> Gains:
        device = self._tally.device
        if self._gains is None or self._gains[0] != device:
            gains = EQUALITY if self.equality[0] else INEQUALITY
            if self.equality.any() != self.equality.all():
                kinds = torch.tensor([INEQUALITY, EQUALITY], dtype=self.memory.dtype, device="cpu")
                table = kinds.T[:, self.equality.long()].to(device, non_blocking=True)
                gains = Gains(*views(*table))
            self._gains = device, gains
        return self._gains[1]

    def _warn_of_unmet(self) -> None:
        # Under plain SGD, a growing multiplier makes training diverge before the ceiling.
        broken = ~self._tally.isfinite().all()
        diverged, self._was_broken = broken & self._was_broken, broken
        columns = Columns(*self.memory)
        earlier = columns.square if self._last_square is None else self._last_square
        flags = seems_unmet(columns, earlier.to(columns.square), diverged)
        self._last_square = columns.square.clone()
        if flags.device.type != "cpu":
            # The copy is not awaited: what has not arrived yet is read at the next check.
            if self._unmet is None:
                self._unmet = torch.zeros(self.size, dtype=torch.bool, device="cpu").pin_memory()
            flags = self._unmet.copy_(flags, non_blocking=True)
        unmet = flags.numpy().nonzero()[0].tolist()
        if not unmet:
            return
        self._warned = True
        listed = ", ".join(repr(self.names[i] if self.names else i) for i in unmet[:MOST_NAMED])
        others = f" and {len(unmet) - MOST_NAMED} more" if len(unmet) > MOST_NAMED else ""
        warnings.warn(
            f"constraint {listed}{others} cannot be met, it seems: its multiplier has grown "
            "large, and the violation stays or training has diverged; loosen the limit, lower the "
            "model's lr, or check that the violation has the right sign and a gradient",
            ConvergenceWarning,
            stacklevel=2,
        )

    def _charts(self) -> dict[str, Tensor]:
        violations = self._labelled("violation", Columns(*self.memory).violation)
        return violations | self._labelled("multiplier", self.multipliers)
