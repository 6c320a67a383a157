"""The augmented step that a player takes when it is given an `lr`."""

from torchsaddle.nn._arrays import Array, at_least, where
from torchsaddle.nn._control import Columns, Gains

#: β of the augmented step. It is the default of `Augmented`.
DAMPING = 0.1


def anchored(point: Array, anchor: Array, ascent: Array) -> tuple[Array, Array]:
    """The augmented step before its projection: z + ascent − β(z − ẑ), and ẑ + β(z − ẑ)."""
    pull = DAMPING * (point - anchor)
    return point + ascent - pull, anchor + pull


def fixed_step(
    old: Columns, multipliers: Array, violation: Array, gains: Gains, lr: float
) -> tuple[Columns, Array, Array]:
    """As `adaptive_step`. The integral is the multiplier before it is rounded."""
    point = old.offset + multipliers
    moved, anchor = anchored(point, where(old.visits == 0, point, old.smooth), lr * violation)
    moved = at_least(moved, gains.floor)
    return old._replace(visits=old.visits + 1, violation=violation, smooth=anchor), moved, moved
