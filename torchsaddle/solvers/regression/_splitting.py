"""Douglas–Rachford splitting for a batch of least-squares problems with one Gram matrix.

One inverse serves every target and alpha, so a step of the whole batch is one matrix product.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsaddle._linalg import affine
from torchsaddle.problems.regression._scaled import Scaled
from torchsaddle.solvers._run import Run

# Undamped steps are the fastest, but can circle if the columns are dependent.
DAMPING = 0.1
# They also overshoot, so the best point lies this far back toward the one before.
OVERSHOOT = 0.25
SAMPLED_COLUMNS = 64
STRIDE = 8
MOST_COARSE_STEPS, MOST_STEPS = 200, 600
# Float32 steps, which are several times faster, come within this share of the target's size.
COARSE_ERROR = 1e-6

Step = Callable[[Tensor], Tensor]


def split(scaled: Scaled, run: Run) -> None:
    members, first = run.open_members(), run.steps
    run.stage("douglas_rachford")
    if len(members) < len(scaled.model):
        scaled = scaled.select(members)
    # The best pull lies between the curvature on a small support, 1, and the typical eigenvalue.
    sample = _factor(scaled.gram[:SAMPLED_COLUMNS, :SAMPLED_COLUMNS], 1e-3).diagonal()
    pull = 1.15 * float(sample.log().mean().exp().nan_to_num(1))
    inverse = torch.cholesky_inverse(_factor(scaled.gram, pull), upper=True).T.mul_(2)
    offset = (scaled.correlations @ inverse.T).expand(len(members), -1)
    reflection = inverse.mul_(pull)
    reflection.diagonal().sub_(1)

    def stepper(dtype: torch.dtype) -> Step:
        reflect = scaled.reflection(1 / pull, dtype)
        shift, matrix = offset.to(dtype).contiguous(), reflection.to(dtype)
        return lambda state: affine(reflect(state), matrix, shift)

    if run.warm_start is None:
        state = offset.float() * (1 - OVERSHOOT)
    else:
        z = scaled.from_user(*(point[members] for point in run.warm_start))[0]
        state = (z - scaled.gradient(z) / pull).float()
    sizes = scaled.model.per_member(scaled.model.data.null).sqrt()
    state, steps = _approach(stepper(state.dtype), state, sizes, run).to(offset), 3
    while True:
        z = scaled.prox(state, 1 / pull)
        run.offer(*scaled.to_user(z, None, (state - z).mul_(pull)), members)
        keep = run.is_open(members).nonzero().squeeze(-1)
        if len(keep) == 0 or run.exhausted or run.steps - first >= MOST_STEPS:
            return
        members, scaled = members[keep], scaled.select(keep)
        state, offset = state[keep], offset[keep]
        state, _ = _advance(stepper(state.dtype), state, steps, run, DAMPING)
        steps *= 2


def _factor(gram: Tensor, shift: float) -> Tensor:
    shifted = gram.clone()
    shifted.diagonal().add_(shift)
    return torch.linalg.cholesky_ex(shifted.T, upper=True).L


def _approach(step: Step, state: Tensor, sizes: Tensor, run: Run) -> Tensor:
    """Step until the moves, falling at their present rate, would add up to less than `tol`."""
    goal, move = max(COARSE_ERROR, run.tol), 1.0
    for taken in range(STRIDE, MOST_COARSE_STEPS + 1, STRIDE):
        state, before = _advance(step, state, STRIDE, run)
        moves = (state - before).abs_().amax(-1) / sizes
        previous, move = move, float(moves.nan_to_num_(0, 0).max())
        if move <= goal or run.exhausted:
            break
        rate = (move / previous) ** (1 / STRIDE)
        left = math.log(goal * (1 - rate) / rate / move, rate) if rate < 1 else math.inf
        if left <= min(STRIDE, taken / 2):
            state, before = _advance(step, state, max(1, math.ceil(left)), run)
            break
    return state.lerp(before, OVERSHOOT)


def _advance(
    step: Step, state: Tensor, steps: int, run: Run, damping: float = 0
) -> tuple[Tensor, Tensor]:
    """The state after these steps, and the one before it."""
    before, steps = state, min(steps, run.max_steps - run.steps)
    for _ in range(steps):
        before, state = state, step(state)
        if damping:
            state.lerp_(before, damping)
    run.spend(steps)
    return state, before
