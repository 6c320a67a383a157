"""The order of the stages: each takes the members that the ones before left open."""

from collections.abc import Callable, Iterator
from functools import partial

import torch

from torchsaddle.problems import Regression
from torchsaddle.problems.regression._form import RegressionForm
from torchsaddle.problems.regression._model import Model
from torchsaddle.problems.regression._scaled import Scaled
from torchsaddle.sets import Ball
from torchsaddle.solvers._loop import iterate
from torchsaddle.solvers._registry import auto
from torchsaddle.solvers._run import Run
from torchsaddle.solvers.methods._augmented import Augmented
from torchsaddle.solvers.methods._preconditioned import Preconditioned
from torchsaddle.solvers.regression import _homotopy, _ridge
from torchsaddle.solvers.regression._accelerated import Accelerated
from torchsaddle.solvers.regression._conditions import Conditions
from torchsaddle.solvers.regression._fusion import fuse, jump_sizes
from torchsaddle.solvers.regression._interior_point import interior_point
from torchsaddle.solvers.regression._splitting import split, try_briefly

# From this many paths on, steps of the whole batch beat following each path on its own.
MANY_PATHS = 6
# From this many alphas on they may also beat a single path, if that has no working set.
LONG_PATH = 20
# An interior-point solve's time per unit of `NormalEquations.cost`, over a step's per entry of X.
NEWTON_EFFORT = 0.15
# The fixed cost of a step, as entries of X.
STEP_OVERHEAD = 100_000
# Gradient steps that go before pivots on a design so large that the support may be, too.
SCOUTING_STEPS = 200


@auto.register
def solve_regression(problem: Regression, run: Run) -> None:
    if run.warm_start is not None:
        run.stage("warm_start")
        run.offer(*run.warm_start)
    for stage in _stages(problem.model, run):
        if len(run.open_members()) and not run.exhausted:
            stage(run)
            # Such a gap is the rounding of the answer itself, which no method can remove.
            run.close(run.members[run.gap <= 4 * torch.finfo(problem.like.dtype).eps], "stalled")
        if len(run.open_members()) == 0:
            return
    if run.gap.isinf().all():
        run.stage("start")
    _offer_start(problem.model, run)


def _stages(model: Model, run: Run) -> Iterator[Callable[[Run], None]]:
    """A generator, so that nothing is prepared for a stage that is not reached."""
    data, design = model.data, model.data.design
    pivots = _homotopy.suits(model)
    if (sizes := jump_sizes(data)) is not None:
        yield partial(fuse, model, sizes)
    if _ridge.suits(model):
        yield partial(_ridge.diagonalise, model)
    paths = len(data.targets) if pivots and model.shrinkage.l2 is None else len(model)
    if data.loss.squared and model.joint and design.tall:
        if paths >= MANY_PATHS:
            yield partial(split, Scaled(model))
        elif len(model) >= LONG_PATH and design.columns <= _homotopy.ALL_COLUMNS:
            yield partial(try_briefly, Scaled(model))
    if pivots and min(design.X.shape) > _homotopy.LARGEST_SUPPORT:
        yield partial(_descend, model, SCOUTING_STEPS)
        pivots = bool(run.x[run.open_members()].count_nonzero(-1).min() < _homotopy.LARGEST_SUPPORT)
    if pivots:
        yield partial(_homotopy.follow_paths, model)
    conditions = None if isinstance(data.domain, Ball) else Conditions(Scaled(model))
    if conditions is not None and conditions.system.direct:
        # Trying gradient steps for as long as Newton's would take wastes at most half the time.
        steps = min(_newton_cost(conditions), (run.max_steps - run.steps) // 2)
        worthwhile = steps > SCOUTING_STEPS * (1 if data.loss.smooth and model.joint else 10)
        # With a matrix in the penalty, their checks near the solution each cost a Newton step.
        if worthwhile and data.D is None:
            yield partial(_descend, model, steps)
        yield partial(interior_point, conditions)
    yield partial(_descend, model, run.max_steps)


def _newton_cost(conditions: Conditions) -> int:
    """About the time of an interior-point solve, in gradient steps."""
    system, X = conditions.system, conditions.scaled.model.data.design.X
    entries = 4 * X.values().numel() if X.is_sparse else X.numel()
    forming = 0 if X.is_sparse else 3 * entries * system.size
    return int(NEWTON_EFFORT * (system.cost + forming) / (entries + STEP_OVERHEAD))


def _descend(model: Model, steps: int, run: Run) -> None:
    """The best first-order method for the model, from the best points so far."""
    smooth = model.data.loss.smooth
    method = Augmented if not smooth else Accelerated if model.joint else Preconditioned
    run.stage(method.name)
    _offer_start(model, run)
    iterate(run, method, RegressionForm(Scaled(model)), (run.x, run.y), run.steps + steps)


def _offer_start(model: Model, run: Run) -> None:
    members = run.members[run.gap.isinf()]
    if len(members):
        form = RegressionForm(Scaled(model.select(members)))
        run.offer(*form.to_user(*form.start()), members)
