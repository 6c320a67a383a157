"""Applies a rule to the observed constraints, in place and by the cheapest route."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchsaddle.nn._arrays import Array, between, cast, every, write, write_rows
from torchsaddle.nn._control import LARGEST, Columns, Context, Gains

#: Up to this many constraints on the CPU, a loop over floats is faster than NumPy.
FEW = 10
OFFSET = Columns._fields.index("offset")
#: From the columns, multipliers, violations, gains and one more argument of its own, a rule makes
#: the new columns, integrals and multipliers.
Rule = Callable[[Columns, Array, Array, Gains, Any], tuple[Columns, Array, Array]]


def advance(
    rows: Array, multipliers: Array, means: Array, seen: Array, gains: Gains, rule: Rule, given: Any
) -> None:
    on_host = not isinstance(rows, Tensor)
    if on_host and 0 < len(means) <= FEW:
        _one_by_one(rows, multipliers, means, seen, gains, rule, given)
        return
    visits, last_step, *rest = [rows[place] for place in range(len(rows))]
    if on_host and isinstance(given, Context) and every(visits == given.step - 1):
        # Every constraint was seen in every step, and single numbers cost less.
        visits = last_step = given.step - 1
    old = Columns(visits, last_step, *rest)
    new, integral, moved = rule(old, multipliers, means, gains, given)
    moved = cast(between(moved, gains.floor, LARGEST), multipliers)
    write_rows(rows, (*new[:OFFSET], integral - moved, *new[OFFSET + 1 :]), seen)
    write(multipliers, moved, seen)


def _one_by_one(
    rows: Array, multipliers: Array, means: Array, seen: Array, gains: Gains, rule: Rule, given: Any
) -> None:
    is_mixed = not isinstance(gains.floor, float)
    columns = rows.T.tolist()
    lists = columns, multipliers.tolist(), means.tolist(), seen.tolist()
    for at, (column, multiplier, mean, is_seen) in enumerate(zip(*lists, strict=True)):
        if is_seen:
            own = Gains(*(row.item(at) for row in gains)) if is_mixed else gains
            new, integral, moved = rule(Columns._make(column), multiplier, mean, own, given)
            multipliers[at] = between(moved, own.floor, LARGEST)
            column[:] = new
            column[OFFSET] = integral - multipliers.item(at)
    rows.T[:] = columns
