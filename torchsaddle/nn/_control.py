"""The rules that move the multipliers and the groups' weights.

Their constants were chosen on the development tasks of experiments/training, and variants of them.
"""

from math import inf
from typing import NamedTuple

from torchsaddle.nn._arrays import Array, at_least, at_most, cast, choose, library, stack

#: β of the augmented step at a fixed `lr`. It is the default of `Augmented`.
DAMPING = 0.1

SMOOTHING = 0.25
#: Until the sign changes, "recent" means about the last 1/RECENT of the run.
RECENT = 12
#: What is added to the integral's rate while the violation is steady, and while the loss is idle.
URGENCY, HASTE = 0.006, 0.16
#: The loss is idle if another run as long, at its present pace, would move it by fewer spreads.
IDLE = 1.8
#: A constraint that is seen rarely catches up, at a rate of at most this / (its visits + 30).
CATCH_UP = 12
#: In units of the smoothing's lag, which is 3 steps.
LOOK_AHEAD = 22
#: Above this many natural units, the look-ahead lengthens: once a constraint outweighs the loss,
#: more weight no longer makes Adam move faster.
DOMINANCE = 14
#: Below this share of its recent size, a smoothed violation is too noisy to extrapolate.
CLEAR_SIGNAL = 0.3
#: A squared violation above SURGE times its mean shrinks the integral, since under plain SGD the
#: multiplier itself may be the cause.
SURGE, BRAKE = 2.5, 5
#: A loss counts as at most this many spreads from its mean, or a divergence would feed itself.
OUTLIER = 2.5
#: The largest integral, in natural units. Beyond it float32 would round the loss away.
CEILING = 1e6
#: The visits over which a constraint is judged to be stuck.
PATIENCE = 500
#: The share of a loss's mean that counts as its spread before it has moved.
LEAST_SPREAD = 1e-4

GROUP_RATE, GROUP_PROPORTIONAL = 0.01, 0.1
#: No weight falls below this share of an equal one, so that a group can always come back.
GROUP_FLOOR = 1e-4


class Gains(NamedTuple):
    """The constants in which an equality differs from an inequality."""

    floor: Array
    integral: Array
    proportional: Array
    #: The unit of a multiplier that is zero, in natural units: the loss's spread over g's size.
    base: Array
    #: The base shrinks as calm², and with the constraints seen in a step, to this power.
    shrink: Array
    #: This many changes of sign halve `calm`, and each visit keeps a share of them.
    flips: Array
    retention: Array
    #: The proportional term falls as `calm` to this power.
    softening: Array
    #: Multipliers are used a step late, so that term extrapolates g by this many steps.
    lead: Array
    #: The longest look-ahead. Without a limit, the slowest progress would halt the integral.
    farthest: Array


INEQUALITY = Gains(
    floor=0.0, integral=0.008, proportional=0.5, base=0.6, shrink=0.5,
    flips=4, retention=0.999, softening=0.5, lead=0.5, farthest=100,
)  # fmt: skip
#: A nonlinear equality needs the pull of an augmented Lagrangian's penalty to be stable. That is a
#: strong proportional term, which gives way quickly to oscillation and returns quickly after it.
EQUALITY = Gains(
    floor=-inf, integral=0.017, proportional=10, base=0.45, shrink=0.2,
    flips=1.75, retention=0.975, softening=2, lead=1.5, farthest=1000,
)  # fmt: skip


class Columns(NamedTuple):
    """What is remembered of each constraint."""

    visits: Array
    last_step: Array
    violation: Array
    #: The integral less the multiplier. Kept so, a user's edit of a multiplier moves both.
    offset: Array
    #: The violation smoothed; at a fixed lr, the anchor.
    smooth: Array
    loss: Array
    square: Array
    recent_square: Array
    flips: Array
    #: The loss's change from one visit to the next, smoothed.
    pace: Array
    #: The share of recent visits in which the constraint seemed impossible to meet.
    unmet: Array


def anchored(point: Array, anchor: Array, ascent: Array) -> tuple[Array, Array]:
    """The augmented step before its projection: z + ascent − β(z − ẑ), and ẑ + β(z − ẑ)."""
    pull = DAMPING * (point - anchor)
    return point + ascent - pull, anchor + pull


def fixed_step(
    old: Columns, multipliers: Array, violation: Array, floor: Array, lr: float
) -> tuple[Columns, Array]:
    anchor = library(violation).where(old.visits == 0, multipliers, old.smooth)
    moved, anchor = anchored(multipliers, anchor, lr * violation)
    new = old._replace(visits=old.visits + 1, violation=violation, smooth=anchor)
    return new, at_least(moved, floor)


class Loss(NamedTuple):
    """What every constraint is told of the loss."""

    step: Array
    value: Array
    #: Its standard deviation over the run, which unlike its size ignores an added constant.
    spread: Array
    is_low: Array


def track_loss(old: Array, loss: Array) -> tuple[Array, Loss]:
    """The new (count, mean, variance), and what follows from them."""
    count, mean, variance = old[0] + 1, old[1], old[2]
    reach = library(old).where((count > 5) & (variance > 0), OUTLIER * variance**0.5, inf)
    error = at_most(at_least(loss - mean, -reach), reach)
    mean = mean + error / count
    variance = variance + (error * error * (1 - 1 / count) - variance) / count
    # One violation says little about their size, and may be nearly zero, so start very gently.
    spread = variance**0.5 + LEAST_SPREAD * abs(mean) * at_most((count - 0.99) ** 2, 1)
    # A loss that has always been zero has no unit, so any will do.
    return stack([count, mean, variance]), Loss(count, loss, spread + (spread == 0), error < 0)


def adaptive_step(
    old: Columns, integral: Array, violation: Array, gains: Gains, loss: Loss, size: int
) -> tuple[Columns, Array, Array]:
    """The new columns, integrals and multipliers. No constraint looks at another.

    The visits, the last step and the gains may be single numbers, so they are combined first.
    """
    xp = library(violation)
    visits, elapsed = old.visits + 1, loss.step - old.last_step
    root, is_later = elapsed**0.5, visits > 1
    smoothing = at_least(1 - (1 - SMOOTHING) ** elapsed, 2 / (visits + 1))
    smooth = old.smooth + smoothing * (violation - old.smooth)
    # An equality's strong gain can oscillate from step to step, which smoothing would hide.
    flipped = choose(gains.floor < 0, old.violation * violation, old.smooth * smooth) < 0
    flips = old.flips * gains.retention + flipped / root
    calm = gains.flips / (gains.flips + flips)
    very_calm = calm * calm

    # A size that followed a vanishing violation would raise the gains until they oscillate.
    forgetting, squared = RECENT * very_calm, violation * violation + xp.finfo(calm.dtype).tiny
    square = old.square + (squared - old.square) / visits
    recent = old.recent_square
    recent = recent + (forgetting + 1) / (forgetting + visits) * (squared - recent)
    per_size, per_recent = square**-0.5, recent**-0.5
    integral = integral * xp.exp(BRAKE / visits * calm * at_most(SURGE - squared / square, 0))

    crowding = (elapsed / size) ** gains.shrink
    natural, magnitude = loss.spread * crowding * per_size, abs(integral)
    dominance = magnitude / natural
    # The share of the violation that will be left if it goes on falling at this pace.
    horizon = at_most(LOOK_AHEAD / DOMINANCE**2 * (DOMINANCE + dominance) ** 2, gains.farthest)
    left = 1 + horizon * (violation / smooth - 1)
    steady = at_most(smooth * smooth / recent, 1)
    left = xp.where(steady > CLEAR_SIGNAL**2, at_most(at_least(left, 0), 1), 1.0)
    rate = (gains.integral + URGENCY * steady) * calm ** (1 / 3) * left
    rate = at_most(rate * elapsed, at_least(rate, CATCH_UP / (visits + 30)))

    # A loss at rest at its bottom shows that the multiplier is far too small to matter.
    change = abs(loss.value - old.loss)
    pace = change + 0.5**elapsed * (visits > 2) * (old.pace - change)
    idle = (loss.is_low & is_later) / (1 + (visits / IDLE / loss.spread * pace) ** 2)
    rate = rate + HASTE * root * idle * steady * very_calm * very_calm

    unit = magnitude + gains.base * very_calm**gains.shrink * natural
    integral = integral + rate * unit * violation * per_recent
    # A loss that has hardly moved yet must not hold the multiplier down.
    ceiling = CEILING * at_least(loss.spread, 0.01) * crowding * per_size
    # Conflicting constraints under SGD oscillate far below the ceiling, and get no better.
    stuck = (dominance > DOMINANCE) & (integral * smooth > 0) & (recent > 0.8 * square)
    unmet = old.unmet + (cast(stuck, calm) - old.unmet) / PATIENCE
    unmet = xp.where((magnitude > 0.02 * ceiling) & (steady > 0.25), 1.0, unmet)
    integral = at_most(at_least(integral, at_least(-ceiling, gains.floor)), ceiling)

    ahead = violation + gains.lead * is_later / elapsed * (violation - old.violation)
    pull = gains.proportional * calm**gains.softening * unit * ahead * per_size
    latest = (visits, loss.step, violation, old.offset, smooth, loss.value)
    new = Columns(*latest, square, recent, flips, pace, unmet)
    return new, integral, at_least(integral + pull, gains.floor)


def seems_unmet(columns: Columns, earlier_square: Array, diverged: Array) -> Array:
    """Which constraints to warn of. Once one is certain, its likely partners are named with it."""
    most = columns.unmet.max()
    # Under SGD the brake may cut a growing multiplier down before it has been stuck for long.
    burst = ((columns.square > 10 * earlier_square) & (columns.unmet > 0.1)).any()
    return ((most > 0.75) | burst | diverged) & (columns.unmet > most / 2)


def exponentiated_step(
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
    used = kept * xp.exp(at_most(at_least(GROUP_PROPORTIONAL * excess, -1), 1))
    return kept, used, square
