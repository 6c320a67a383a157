"""`Constraints`: Lagrange multipliers for a network's loss."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsaddle._checks import ConvergenceWarning
from torchsaddle.nn._advance import Rule, advance
from torchsaddle.nn._arrays import clear, library, number, take, views
from torchsaddle.nn._control import (
    EQUALITY,
    INEQUALITY,
    Gains,
    adaptive_step,
    context_of,
    track_loss,
)
from torchsaddle.nn._fixed_rate import fixed_step
from torchsaddle.nn._memory import (
    COLUMNS,
    ROWS,
    SHARED,
    read_columns,
    read_loss,
    upgrade,
    write_loss,
)
from torchsaddle.nn._tally import means_and_seen
from torchsaddle.nn._unmet import Watch
from torchsaddle.nn.player import Player, as_index

CHECK_EVERY = 50
MOST_NAMED = 5
#: Above this size, a step with `index` works on the observed constraints only.
LARGEST_DENSE = 256


class Constraints(Player):
    """Turns a loss and violations into the Lagrangian, loss + Σ λᵢ·gᵢ, and learns the λᵢ.

    `Minimax` steps the multipliers λ on the mean violation g of the calls that were
    back-propagated. By default they follow a proportional-integral rule with no rate to tune:

        I ← P(I + rate·g)        λ = P(I + gain·g)

    P keeps an inequality's multiplier at or above zero. Each constraint finds its own `gain`, in
    units of the loss's spread over g²: it rises while g stays, and falls while g swings. `rate`
    follows `gain` and grows with I, but pauses while g is about to vanish anyway.
    docs/constraints.md has the whole rule, which is measured and not proven.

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
    _watch: Watch | None = None

    def __init__(
        self,
        size: int | Sequence[str],
        equality: bool | Sequence[bool] | Tensor = False,
        lr: float | None = None,
    ) -> None:
        super().__init__(size, lr, rows=ROWS, shared=SHARED)
        flags = torch.as_tensor(equality, device="cpu")
        if flags.shape not in ((), (self.size,)) or flags.is_floating_point():
            raise ValueError(
                f"equality must be True, False or {self.size} such flags, but got {equality!r}"
            )
        self.equality = flags.bool().expand(self.size).clone()
        #: The index of each of this step's calls, or None if a step looks at them all.
        self._observed: list[Tensor] | None = [] if self.size > LARGEST_DENSE else None
        self._steps, self._warned = 0, False

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_gains": None, "_watch": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_was_broken" in state and state["_observed"]:
            # Format 1 ended each pending index with the loss's column.
            state = state | {"_observed": [index[:-1] for index in state["_observed"]]}
        super().__setstate__(state | {"_gains": None})
        upgrade(self.memory, self.equality)

    def forward(self, loss: Tensor, violations: Any, index: Any = None) -> Tensor:
        """The Lagrangian, to call `backward` on.

        Args:
            loss: A single number.
            violations: One for each constraint: a tensor, a list, or a dict by name. Values from
                outside the graph move the multipliers and give no gradient.
            index: Which constraints the violations belong to, if not all. The others stay put.
        """
        loss = loss if isinstance(loss, Tensor) else torch.as_tensor(loss)
        if loss.numel() != 1:
            raise ValueError(
                f"loss has shape {tuple(loss.shape)}, but must be a single number; take its mean"
            )
        violations = self._gathered(violations, loss)
        multipliers = self._follow(violations)
        if index is not None:
            index = torch.as_tensor(index)
            if index.dtype == torch.bool:
                raise TypeError("index is a mask, but must hold numbers; use mask.nonzero()[:, 0]")
            index = as_index("index", index, "violations", violations)
            multipliers, violations = self._pick(multipliers, "index", index), violations.flatten()
        elif violations.shape == (self.size,) or self.size == violations.numel() == 1:
            multipliers = multipliers.clone()
            violations = violations if violations.ndim == 1 else violations.flatten()
        else:
            raise ValueError(
                f"violations has shape {tuple(violations.shape)}, but must have shape "
                f"({self.size},), one for each constraint; take the mean over the batch, or pass "
                "index= to say which constraints these are"
            )
        if self._observed is not None and torch.is_grad_enabled():
            if index is None or torch.compiler.is_compiling() or len(self._observed) > self.size:
                self._observed = None
            else:
                self._observed.append(index)
        loss = loss.reshape(()) if loss.ndim else loss
        if violations.dtype == multipliers.dtype:
            weighted = multipliers.dot(violations)
        else:
            weighted = (multipliers * violations).sum()
        return self._count(weighted + loss, violations, index, loss)

    def _gathered(self, violations: Any, loss: Tensor) -> Tensor:
        if isinstance(violations, Tensor):
            is_behind = violations.is_cpu and not loss.is_cpu
            return violations.to(loss.device) if is_behind else violations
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
        dtype = torch.promote_types(loss.dtype, torch.float32)
        return torch.as_tensor(violations, dtype=dtype, device=loss.device)

    def _forget(self) -> None:
        if self._observed is None:
            super()._forget()
            return
        # The list stays, since a call may come before zero_grad and its backward after.
        for index in self._observed:
            tally, index = views(self._tally, index)
            clear(tally, index)
            tally[:, -1] = 0

    def _sum_over_ranks(self, device: torch.device, group: Any) -> None:
        self._observed = None
        super()._sum_over_ranks(device, group)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *rest)
        upgrade(self.memory, self.equality)
        self._watch = None

    def _move_multipliers(self) -> None:
        buffers: Any = self._buffers
        tally, shared, memory, multipliers = views(
            self._tally, buffers["shared"], buffers["memory"], buffers["multipliers"]
        )
        rows, gains = memory[:COLUMNS], self._gains_here()
        if self._observed is not None:
            # A repeated index gets the same new values each time.
            *earlier, last = self._observed
            (index,) = views(torch.cat(self._observed) if earlier else last)
            tally = library(tally).concatenate([take(tally, index), tally[:, -1:]], 1)
        means, seen = means_and_seen(tally)
        rule: tuple[Rule, Any] = fixed_step, self.lr
        if self.lr is None:
            loss = track_loss(read_loss(shared, memory), number(means[-1]))
            write_loss(shared, memory, loss, seen[-1])
            rule = adaptive_step, context_of(loss, self.size)
        if self._observed is None:
            advance(rows, multipliers, means[:-1], seen[:-1], gains, *rule)
        else:
            observed, moved = take(rows, index), multipliers[index]
            if not isinstance(gains.floor, float):
                gains = Gains(*(row[index] for row in gains))
            advance(observed, moved, means[:-1], seen[:-1], gains, *rule)
            rows[:, index], multipliers[index] = observed, moved

    def _learn(self) -> None:
        if self._observed == []:
            return
        self._move_multipliers()
        # Module.__setattr__ is slow.
        vars(self)["_steps"] += 1
        if self._steps % CHECK_EVERY == 0 and self.lr is None and not self._warned:
            self._warn_of_unmet()
        self._forget()
        if self._observed:
            self._observed.clear()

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
        if self._tally.is_meta:
            return
        now = read_columns(self.memory)
        if self._watch is None or self._watch.suspicion.device != self._tally.device:
            self._watch = Watch(now)
        spread = context_of(read_loss(self.shared, self.memory), self.size).spread
        broken = ~self._tally.isfinite().all()
        unmet = self._watch.unmet(now, self.multipliers, spread, broken)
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
        violations = self._labelled("violation", read_columns(self.memory).violation)
        return violations | self._labelled("multiplier", self.multipliers)
