import warnings
from contextlib import nullcontext

import pytest
import torch
from torch.optim import SGD, Adam, AdamW

from tests.nn.fit import assert_same
from torchsaddle import ConvergenceWarning
from torchsaddle.nn import Constraints
from torchsaddle.optim import Augmented, AugmentedGDA, Minimax
from torchsaddle.sets import NonNegative


def train(terms, limits, start, kind=SGD, lr=0.05, steps=600, dtype=torch.float64, mean=False):
    x = torch.tensor(start, dtype=dtype, requires_grad=True)
    optimizer = Minimax(kind([x], lr=lr), limits)
    for _ in range(steps):
        optimizer.zero_grad()
        limits(*terms(x)).backward()
        optimizer.step()
    with optimizer.estimate() if mean else nullcontext():
        return x.detach().clone()


def feed(limits, *calls):
    """One step on values from outside the graph."""
    x = torch.ones((), requires_grad=True)
    optimizer = Minimax(SGD([x], lr=0.0), limits)
    for call in calls:
        limits(x * 1, *call).backward()
    optimizer.step()
    return limits.multipliers.clone()


@pytest.mark.parametrize("kind", [SGD, Adam])
@pytest.mark.parametrize(
    ("objective", "start", "multiplier"),
    [
        (lambda x: (x - 2) ** 2, 0.0, 2),
        (lambda x: (x - 2) ** 2 + 100, 1 + 1e-7, 2),
        (lambda x: -x, 0.0, 1),
    ],
    ids=["quadratic", "offset, from the boundary", "linear"],
)
def test_it_finds_the_solution_and_its_multiplier(kind, objective, start, multiplier):
    limits = Constraints(1)
    # At a constant lr, Adam's last point jitters even without a constraint.
    x = train(lambda x: (objective(x), x - 1), limits, start, kind, steps=1000, mean=kind is Adam)
    assert x.item() == pytest.approx(1, abs=0.01)
    assert kind is Adam or limits.multipliers.item() == pytest.approx(multiplier, rel=0.02)


def test_equalities_match_the_closed_form():
    A, b, c = (torch.randn(shape, dtype=torch.float64) for shape in [(3, 6), 3, 6])
    limits = Constraints(3, equality=True)
    x = train(lambda x: ((x - c).square().sum() / 2, A @ x - b), limits, [0.0] * 6, steps=1500)
    multipliers = torch.linalg.solve(A @ A.T, A @ c - b)
    torch.testing.assert_close(x, c - A.T @ multipliers, atol=0.01, rtol=0)
    torch.testing.assert_close(limits.multipliers, multipliers, atol=0.02, rtol=0)


def test_an_equality_that_no_fixed_multiplier_can_hold():
    # Without a penalty term the Lagrangian is concave in x, so plain ascent runs away.
    limits = Constraints(1, equality=True)
    x = train(lambda x: (-(x**2) / 10, x - 1), limits, 0.5, Adam, 0.01, 1000, mean=True)
    assert x.item() == pytest.approx(1, abs=0.01)


def test_a_loss_that_hardly_moves_does_not_hold_the_multiplier_back():
    # The loss soon rests at its bottom, and its spread suggests a multiplier of 0.02, not 2.
    x = train(lambda x: (x * x, 1 - x), Constraints(1), -0.3, Adam, 0.02, 500, mean=True)
    assert x.item() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_an_equality_does_not_stiffen_a_loss_that_falls_by_itself(seed):
    # The loss falls from about 10⁴, and each constraint holds nearly from the start.
    torch.manual_seed(seed)
    A, c = torch.randn(3, 12, dtype=torch.float64), 30 * torch.randn(12, dtype=torch.float64)
    c = c - A.T @ torch.linalg.solve(A @ A.T, A @ c)
    x = train(
        lambda x: ((x - c).square().sum(), A @ x), Constraints(3, True), [0.01] * 12, Adam, 0.5, 600
    )
    assert (x - c).norm() < 0.01 * c.norm()


def test_nearly_parallel_equalities_under_plain_sgd():
    A = torch.tensor([[1.0, 0.0], [0.9, 0.2]], dtype=torch.float64)
    solution = torch.tensor([1.0, -2.0], dtype=torch.float64)

    def terms(x):
        return (x - 1).square().sum(), A @ (x - solution)

    x = train(terms, Constraints(2, equality=True), [0.0, 0.0], steps=1500)
    torch.testing.assert_close(x, solution, atol=0.01, rtol=0)


@pytest.mark.parametrize("size", [1, 20])
@pytest.mark.parametrize("equality", [False, True])
def test_a_violation_that_is_always_zero_leaves_the_multiplier_at_zero(size, equality):
    limits = Constraints(size, equality)
    train(lambda x: (1e9 * x * x, 0 * x.expand(size)), limits, 1.0, Adam, steps=20)
    assert not limits.multipliers.any()
    assert limits.memory.isfinite().all()


def test_a_surge_of_the_violation_cuts_the_multiplier():
    limits = Constraints(1)
    limits.multipliers.fill_(100)
    for _ in range(20):
        feed(limits, (1e-3,))
    assert limits.multipliers.item() > 100
    assert feed(limits, (1.0,)).item() < 20


def test_each_kind_in_a_mixed_set_moves_as_it_would_among_its_own():
    flags = torch.arange(300) % 3 == 0
    mixed, equal, unequal = Constraints(300, flags), Constraints(300, True), Constraints(300)
    for _ in range(20):
        call = torch.randn(200), torch.randint(300, (200,))
        expected = torch.where(flags, feed(equal, call), feed(unequal, call))
        torch.testing.assert_close(feed(mixed, call), expected)


@pytest.mark.parametrize("equality", [False, True])
def test_one_constraint_an_example(equality):
    targets, limits = 4 * torch.rand(400).double() - 1, Constraints(400, equality)
    batches = iter(torch.arange(400).split(100) * 300)

    def terms(x):
        rows = next(batches)
        return (x - targets)[rows].square().sum(), x[rows] - 1, rows

    x = train(terms, limits, [0.0] * 400, lr=0.2, steps=1200)
    torch.testing.assert_close(x, targets.clamp(1 if equality else None, 1), atol=0.02, rtol=0)


@pytest.mark.parametrize(("kind", "loss_unit"), [(SGD, 1), (AdamW, 1024.0)])
def test_units_do_not_matter(kind, loss_unit):
    def run(loss_unit, units):
        units = torch.tensor(units, dtype=torch.float64)

        def terms(x):
            return loss_unit * (x - 2).square().sum(), units * torch.stack([x @ x - 1, x[0] - 0.2])

        return train(terms, Constraints(2), [0.3, 0.1], kind, steps=150)

    torch.testing.assert_close(run(loss_unit, [1e-9, 1e7]), run(1, [1, 1]), atol=1e-5, rtol=0)


def test_with_lr_around_the_anchor_it_is_the_augmented_method():
    def kind(params, lr):
        return Augmented(SGD(params, lr=lr), damping=0.1)

    limits = Constraints(2, lr=0.05)
    ours = train(lambda x: ((x - 2).square().sum(), x - 1), limits, [0.0, 3.0], kind, steps=60)
    x, y = (torch.tensor(z, dtype=torch.float64, requires_grad=True) for z in ([0, 3], [0, 0]))
    groups = [{"params": [x]}, {"params": [y], "maximize": True, "domain": NonNegative()}]
    optimizer = AugmentedGDA(groups, lr=0.05, damping=0.1)
    for _ in range(60):
        optimizer.zero_grad()
        ((x - 2).square().sum() + y @ (x - 1)).backward()
        optimizer.step()
    torch.testing.assert_close((ours, limits.multipliers), (x.detach(), y.detach()))


def test_it_returns_the_lagrangian_and_starts_from_written_multipliers():
    limits = Constraints(["a", "b"])
    limits.multipliers.copy_(torch.tensor([2.0, 3.0]))
    assert limits(torch.tensor(1.0), {"b": 10, "a": torch.tensor([-1.0])}).item() == 29
    assert feed(limits, ([0.0, 0.0],)).tolist() == [2, 3]


def test_the_calls_of_a_step_are_averaged_and_unobserved_constraints_stay():
    limits = Constraints(1000, lr=1.0)
    moved = feed(limits, ([1.0, 3.0, 5.0], [7, 7, 999]), ([8.0], [7]))
    assert (moved[7], moved[999], moved.count_nonzero()) == (4, 5, 2)
    assert_same(feed(limits, ([1.0], [0]))[1:], moved[1:])


@pytest.mark.parametrize("size", [3, 300])
def test_a_batch_may_observe_no_constraint(size):
    limits = Constraints(size)
    before = feed(limits, ([1.0], [2]))
    assert_same(feed(limits, (torch.zeros(0), torch.zeros(0).long())), before)


def test_stepping_only_the_observed_rows_changes_nothing():
    sparse, dense = Constraints(300), Constraints(300)
    dense._observed = None
    for _ in range(30):
        call = torch.randn(200), torch.randint(300, (200,))
        torch.testing.assert_close(feed(sparse, call), feed(dense, call))


@pytest.mark.parametrize("lr", [None, 0.1])
def test_floats_and_arrays_give_the_same(lr, monkeypatch):
    def run(few):
        monkeypatch.setattr("torchsaddle.nn._advance.FEW", few)
        limits = Constraints(4, [True, False, True, False], lr)
        x = train(lambda x: ((x - 2).square().sum(), x * x - 1), limits, [0, 0.5, 1, 3], steps=40)
        return x, limits.state_dict()

    torch.testing.assert_close(run(0), run(4))


def test_only_a_call_that_is_back_propagated_counts():
    limits, x = Constraints(1, lr=1.0), torch.ones((), requires_grad=True)
    optimizer = Minimax(SGD([x], lr=0.1), limits)
    limits(x, 7.0).backward()
    counted = limits(x, 2.0)
    optimizer.zero_grad()
    limits(x, 100.0)
    with torch.inference_mode():
        limits(x, torch.tensor(100.0, dtype=torch.float64))
    counted /= 4
    torch.autograd.grad(counted, x)
    optimizer.step()
    optimizer.step()
    assert limits.multipliers.item() == 2


def test_a_call_inside_a_function_transform_says_that_it_does_not_count():
    limits, points = Constraints(1, lr=1.0), torch.tensor([1.0, 3.0], requires_grad=True)
    limits.multipliers.fill_(2)

    def lagrangian(x):
        return limits(x * x, x - 1)

    with pytest.warns(UserWarning, match="inside a torch.func transform") as caught:
        assert torch.func.grad(lagrangian)(points[1]).item() == 8
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="inside a torch.func transform"):
        assert torch.func.vmap(lagrangian)(points).tolist() == [1, 13]
    violations = torch.func.vmap(lambda x: x - 1)(points)
    assert feed(limits, (violations.mean(),)).item() == 3


@pytest.mark.parametrize("lr", [None, 0.1])
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_step_that_is_not_finite_leaves_no_trace(lr, bad):
    limits, clean = Constraints(2, lr=lr), Constraints(2, lr=lr)
    for _ in range(3):
        feed(limits, ([1.0, 2.0],), ([bad, 1.0],))
        assert_same(feed(limits, ([1.0, 2.0],)), feed(clean, ([1.0, 2.0],)))
    assert_same(limits.state_dict(), clean.state_dict())
    assert (clean.multipliers > 0).all()


@pytest.mark.parametrize("devices", [("cpu",), ()], ids=["arrays", "tensors"])
@pytest.mark.parametrize("size", [20, 300])
@pytest.mark.parametrize(("loss", "violation"), [(torch.nan, 1), (1, -torch.inf), (1, 1e200)])
def test_one_bad_value_among_many_skips_the_whole_step(devices, size, loss, violation, monkeypatch):
    monkeypatch.setattr("torchsaddle._checks.HOST_DEVICES", devices)
    limits, clean, index = Constraints(size).double(), Constraints(size).double(), torch.arange(20)
    violations = torch.ones(20, dtype=torch.float64)
    for player in (limits, clean):
        feed(player, (violations, index))
    violations[7] = violation
    x = torch.ones((), requires_grad=True)
    optimizer = Minimax(SGD([x], lr=0.0), limits)
    limits(x * loss, violations, index).backward()
    optimizer.step()
    assert_same(limits.state_dict(), clean.state_dict())
    assert (limits.multipliers[index] > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [SGD, Adam])
@pytest.mark.parametrize(
    "impossible", [lambda x: x * x + 1, lambda x: 1 + 0 * x, lambda x: 1.5 - x]
)
def test_a_constraint_that_cannot_be_met_is_named_once(kind, impossible):
    limits = Constraints(["cap", "impossible", "slack"])

    def terms(x):
        return (x - 2) ** 2, [x - 1, impossible(x), x - 50]

    with pytest.warns(ConvergenceWarning, match="'impossible'") as caught:
        x = train(terms, limits, 0.0, kind, 0.01, 1500, torch.float32)
    assert len(caught) == 1
    assert "slack" not in str(caught[0].message)
    assert limits.multipliers.isfinite().all()
    assert kind is SGD or x.isfinite()


@pytest.mark.slow
def test_a_distant_limit_is_not_called_impossible():
    limits = Constraints(1)
    x = train(lambda x: (x * x, 10 - x), limits, 0.0, Adam, 0.01, 4000)
    assert x.item() == pytest.approx(10, abs=0.3)


def test_a_cast_of_the_model_keeps_the_multipliers_precise():
    limits = Constraints(1)
    before = feed(limits, (1.2345,))
    model = torch.nn.Sequential(limits).bfloat16()
    assert list(model.parameters()) == []
    assert_same(limits.multipliers, before)
    assert limits.memory.dtype == torch.float64


def test_a_player_made_on_the_meta_device_starts_afresh():
    with torch.device("meta"):
        limits = Constraints(2, [True, False])
    call = ([-1.0, -1.0],)
    assert_same(
        feed(limits.to_empty(device="cpu"), call), feed(Constraints(2, [True, False]), call)
    )


def test_forgetting_minimax_is_pointed_out():
    limits = Constraints(1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(250):
            limits(torch.ones((), requires_grad=True), 1.0).backward()
    assert ["pass it to Minimax" in str(warning.message) for warning in caught] == [True]


ONE = torch.ones(())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Constraints(2)(ONE, torch.ones(8, 2)), r"shape \(8, 2\).*\(2,\)"),
        (lambda: Constraints(2)(ONE, ONE), r"shape \(\).*\(2,\)"),
        (lambda: Constraints(2)(torch.ones(8), torch.ones(2)), r"loss has shape \(8,\)"),
        (lambda: Constraints(2)(ONE, [ONE, torch.ones(3)]), r"shapes \[\(\), \(3,\)\]"),
        (lambda: Constraints(9)(ONE, torch.ones(2), [1, 2, 3]), r"index has shape \(3,\)"),
        (lambda: Constraints(9)(ONE, torch.ones(2), [1, 9]), "between 0 and 8"),
        (lambda: Constraints(9)(ONE, torch.ones(2), [-1, 2]), "between 0 and 8"),
        (lambda: Constraints(9)(ONE, torch.ones(2), [1.0, 2.0]), "integers"),
        (lambda: Constraints(2)(ONE, torch.ones(2), [True, False]), "mask"),
        (lambda: Constraints(["a"])(ONE, {"b": ONE}), "names"),
        (lambda: Constraints(["a", "a"]), "repeat"),
        (lambda: Constraints(0), "at least 1"),
        (lambda: Constraints(2.5), "count or a list of names"),
        (lambda: Constraints(2, [True]), "2 such flags"),
        (lambda: Constraints(2, lr=-1), "lr"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError, IndexError), match=message):
        call()
