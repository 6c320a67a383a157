"""Inside a mixed-precision training loop, answers are the same as outside it."""

import pytest
import torch

from torchsaddle import cross_validate, problems, solve
from torchsaddle.penalties import L1
from torchsaddle.sets import Ball, Simplex

pytestmark = pytest.mark.filterwarnings("ignore::torchsaddle.ConvergenceWarning")

PROBLEMS = {
    "game": lambda X, y: problems.MatrixGame(X),
    "entropic game": lambda X, y: problems.MatrixGame(X, "entropy", 0.1),
    "path": lambda X, y: problems.Lasso(X, y[:, 0], "auto"),
    "targets": lambda X, y: problems.Lasso(X, y, 0.05),
    "quantile": lambda X, y: problems.Regression(X, y[:, 0], "quantile", L1(0.01)),
    "simplex": lambda X, y: problems.Regression(X, y[:, 0], domain=Simplex()),
    "fused": lambda X, y: problems.GeneralizedLasso(X, y[:, 0], 0.1, problems.difference_matrix(6)),
    "linear": lambda X, y: problems.LinearProgram(-X[0].abs(), X.abs(), y[:, 0].abs() + 1),
    "quadratic": lambda X, y: problems.QuadraticProgram(X[0].abs().diag() + 1.003, X[1]),
    "convex": lambda X, y: problems.ConvexProgram(
        lambda z: (X @ z - y[:, 0]).square().mean(), lambda z: X[:2] @ z / 20 + 0.3, x0=X[0] / 3
    ),
    "saddle": lambda X, y: problems.SaddleProblem(
        lambda u, v: (v @ X @ u + u @ u) / 99, X[0], y[:, 0], y_domain=Ball(1.0)
    ),
}


@pytest.fixture
def data():
    generator = torch.Generator().manual_seed(0)
    return torch.randn(30, 6, generator=generator), torch.randn(30, 8, generator=generator)


def assert_unchanged(compute):
    expected = compute()
    with torch.autocast("cpu"):
        found = compute()
        assert torch.is_autocast_enabled("cpu")
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("method", ["auto", "augmented"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_solutions(name, method, data):
    def compute():
        found = solve(PROBLEMS[name](*data), method, max_steps=60)
        return {key: value for key, value in vars(found).items() if torch.is_tensor(value)}

    assert_unchanged(compute)


def test_cross_validation_and_predictions(data):
    X, y = data

    def compute():
        found = cross_validate(problems.Lasso(X, y, [0.1, 0.01]))
        return found.losses, found.fit.predict(X), found.fit.predict(X[0])

    assert_unchanged(compute)
