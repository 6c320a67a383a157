"""The default rule of `Constraints`: a proportional-integral controller that finds its own gain.

docs/constraints.md explains each term, and docs/training-experiments.md how the constants were
chosen.
"""

from math import inf
from typing import NamedTuple

from torchsaddle.nn._arrays import (
    Array,
    at_least,
    at_most,
    between,
    is_used,
    library,
    negligible,
    where,
)

#: The rates at which the violation and its square are smoothed.
SMOOTHING, RECENT = 0.25, 0.1
#: In units of the smoothing's lag, which is 3 steps.
LOOK_AHEAD = 70.0
#: Below this share of its recent square, a smoothed violation is too noisy to extrapolate.
CLEAR_SIGNAL = 0.05
#: The gain adapts more slowly after about this many visits.
SETTLING = 50
#: The range of the gain's logarithm.
WEAKEST, STRONGEST = -5.0, 15.0
#: The part of the gain that grows with the integral.
OWN_GAIN = 0.35
#: The loss is idle if another run as long, at its present pace, would move it by fewer spreads.
IDLE = 0.8
#: The least recent square, and the least variance, as shares of the violation's mean square.
LEAST_RECENT, LEAST_VARIANCE = 0.07, 4e-6
#: A squared violation above SURGE times its mean shrinks the integral, since under plain SGD the
#: multiplier itself may be the cause.
SURGE, BRAKE = 2.5, 4
#: A loss counts as at most this many spreads from its mean, or a divergence would feed itself.
OUTLIER = 2.5
#: The share of a loss's mean that counts as its spread before it has moved.
LEAST_SPREAD = 1e-4
#: The largest integral times violation, in spreads. Beyond it float32 would round the loss away.
CEILING = 1e6
#: A multiplier stays far enough inside float32 to be multiplied by a gradient.
LARGEST = 1e30


# Pickles of format 1 name this class, and give it ten values.
class Gains(NamedTuple):
    """The constants in which the two kinds differ. The defaults are an inequality's."""

    floor: Array = 0.0
    #: The first gain, in units of the loss's spread over the violation's mean square.
    start: Array = 0.7
    #: With 1, the violation's variance takes the place of its mean square in that unit.
    centring: Array = 0.0
    #: What a steady violation, an unsteady one and a change of sign do to the gain's logarithm.
    rise: Array = 0.015
    fall: Array = 0.0065
    flip: Array = 0.08
    #: And a change of sign with a surge, which is how plain SGD shows too high a gain.
    jolt: Array = 0.0
    #: The share of the gain at which the integral follows the violation.
    integral: Array = 0.13
    #: The integral also grows by its own size: always, with a steady violation, with an idle loss.
    growth: Array = 0.01
    urgency: Array = 0.005
    haste: Array = 0.3
    #: The proportional term extrapolates the violation's last change, and its steady trend.
    lead: Array = 0.0
    trend: Array = 3.0


INEQUALITY = Gains()
#: An equality pulls from both sides, so too high a gain stiffens the problem and too low a one can
#: be unstable. Its gain starts far lower, and is quick to rise.
EQUALITY = Gains(
    floor=-LARGEST, start=0.0013, centring=1.0, rise=0.11, fall=0.01, flip=0.022, jolt=1.0,
    integral=0.009, growth=0.005, urgency=0.033, haste=0.1, lead=1.2, trend=0.0,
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
    mean: Array
    square: Array
    recent_square: Array
    #: The logarithm of the gain over its start.
    strength: Array


class Loss(NamedTuple):
    """What is remembered of the loss."""

    steps: Array
    mean: Array
    variance: Array
    value: Array
    #: Its change from one step to the next, smoothed.
    pace: Array


class Context(NamedTuple):
    """What every constraint is told in a step."""

    step: Array
    #: The loss's standard deviation, which unlike its size ignores an added constant.
    spread: Array
    #: Near 1 while the loss rests at its bottom, which shows that the multipliers are too small.
    idle: Array
    size: int


def context_of(loss: Loss, size: int) -> Context:
    # One violation says little about their size, and may be nearly zero, so start very gently.
    gentle = at_most((loss.steps - 0.99) ** 2, 1.0)
    spread = loss.variance**0.5 + LEAST_SPREAD * abs(loss.mean) * gentle
    # A loss that has always been zero has no unit, so any will do.
    spread = spread + (spread == 0)
    drift = loss.steps * loss.pace / (IDLE * spread)
    return Context(loss.steps, spread, (loss.value < loss.mean) / (1 + drift * drift), size)


def track_loss(old: Loss, value: Array) -> Loss:
    steps = old.steps + 1
    reach = where((steps > 5) & (old.variance > 0), OUTLIER * old.variance**0.5, inf)
    error = between(value - old.mean, -reach, reach)
    variance = old.variance + (error * error * (1 - 1 / steps) - old.variance) / steps
    change = abs(value - old.value)
    pace = change + (steps > 2) * (old.pace - change) / 2
    return Loss(steps, old.mean + error / steps, variance, value, pace)


def ceiling(spread: Array, rms: Array) -> Array:
    # A loss that has hardly moved yet must not hold the multiplier down.
    return CEILING * at_least(spread, 0.01) / rms


def _remember(old: Columns, violation: Array, squared: Array, step: Array) -> Columns:
    visits = old.visits + 1
    share, first_rate = 1 / visits, 2 / (visits + 1)
    smoothing = between(SMOOTHING * (step - old.last_step), first_rate, 1.0)
    return Columns(
        visits,
        step,
        violation,
        old.offset,
        old.smooth + smoothing * (violation - old.smooth),
        old.mean + share * (violation - old.mean),
        old.square + share * (squared - old.square),
        old.recent_square + at_least(first_rate, RECENT) * (squared - old.recent_square),
        old.strength,
    )


def _adapt(
    old: Columns, new: Columns, gains: Gains, pressure: Array, steady: Array, surge: Array
) -> Array:
    """The new strength: higher for a violation that stays, and lower for one that swings."""
    flip = gains.flip + gains.jolt * at_most(surge, 1.0) if is_used(gains.jolt) else gains.flip
    fall = gains.fall * (1.0 - steady) + flip * (old.violation * new.violation < 0.0)
    # The sixth power, so that only a violation that is nearly constant raises the gain.
    cubed = steady * steady * steady
    rise = gains.rise * pressure * cubed * cubed
    settling = (1 + new.visits / SETTLING) ** (-1 / 3)
    return between(old.strength + settling * (rise - fall), WEAKEST, STRONGEST)


def _scatter(new: Columns, gains: Gains, elapsed: Array) -> Array:
    """The square of the violation's unit."""
    if not is_used(gains.centring):
        return new.square
    # Two visits, or visits far apart, say too little about the variance.
    variance = new.square - gains.centring * (new.visits > 2) / elapsed * new.mean * new.mean
    return at_least(variance, LEAST_VARIANCE * new.square)


def _extrapolate(old: Columns, new: Columns, gains: Gains, steady: Array, elapsed: Array) -> Array:
    ahead = new.violation
    if is_used(gains.lead):
        ahead = ahead + gains.lead * (new.visits > 1) / elapsed * (new.violation - old.violation)
    if is_used(gains.trend):
        ahead = ahead + gains.trend * steady * (new.violation - new.smooth)
    return ahead


def adaptive_step(
    old: Columns, multipliers: Array, violation: Array, gains: Gains, context: Context
) -> tuple[Columns, Array, Array]:
    """The new columns, integrals and multipliers. No constraint looks at another.

    The visits, the last step and the gains may be single numbers, so they are combined first.
    """
    exp, tiny = library(violation).exp, negligible(violation)
    step, spread, idle, size = context
    squared, elapsed = violation * violation + tiny, step - old.last_step
    new = _remember(old, violation, squared, step)
    calm = exp(at_most(old.strength, 0.0) * 0.5)
    surge = at_least(squared / new.square - SURGE, 0.0)
    integral = exp(-BRAKE / new.visits * calm * surge) * (old.offset + multipliers)
    magnitude, rms = abs(integral), new.square**0.5

    steady = at_most(new.smooth * new.smooth / new.recent_square, 1.0)
    # The share of the violation that will be left if it goes on falling at this pace.
    left = LOOK_AHEAD * violation / (new.smooth + tiny) - (LOOK_AHEAD - 1)
    # In noise the lower bound is 1, so all of it is left.
    left = between(left, steady <= CLEAR_SIGNAL, 1.0)

    # A slack inequality has no multiplier, and its steady violation is no reason for more gain.
    strength = _adapt(old, new, gains, (1 + idle) * left * (multipliers != 0.0), steady, surge)
    gain = gains.start * spread * (elapsed / size) ** 0.5 * exp(strength)
    gain = gain / _scatter(new, gains, elapsed)

    growth = (gains.growth + gains.urgency * steady) * left + gains.haste * idle * steady
    recent = (new.recent_square + LEAST_RECENT * new.square) ** 0.5
    rate = gains.integral * gain * left + growth * magnitude / recent
    integral, highest = integral + elapsed ** (2 / 3) * rate * violation, ceiling(spread, rms)
    integral = between(integral, at_least(-highest, gains.floor), highest)

    ahead = _extrapolate(old, new, gains, steady, elapsed)
    moved = integral + (gain + OWN_GAIN * calm * magnitude / rms) * ahead
    return Columns(*new[:-1], strength), integral, moved
