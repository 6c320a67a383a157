"""A fitted regression."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchsaddle._checks import as_tensor, without_autocast
from torchsaddle._linalg import Matrix
from torchsaddle.problems._solution import Solution


@dataclass(frozen=True, kw_only=True)
class RegressionSolution(Solution):
    """`coef` has shape (*batch, columns), and `intercept` and `alpha` the batch's shape.

    `x` is the coefficients followed by the intercept, if one was fitted. `y` is the dual point.
    """

    coef: Tensor
    intercept: Tensor
    alpha: Tensor = field(repr=False)
    feature_names: tuple[str, ...] | None = field(default=None, repr=False)

    def predict(self, X: Any) -> Tensor:
        """The scores X·coef + intercept, of shape (*batch, rows); a flat X is one sample.

        For a classifier the score's sign is the class, and with the logistic loss its sigmoid is
        the probability of the larger label.
        """
        matrix = as_tensor("X", X, like=self.coef, keep_sparse=True)
        columns = self.coef.shape[-1]
        if matrix.ndim not in (1, 2) or matrix.shape[-1] != columns:
            raise ValueError(
                f"X has shape {tuple(matrix.shape)}, but the model has {columns} coefficients; "
                f"pass a matrix with {columns} columns"
            )
        with without_autocast(self.coef):
            if matrix.ndim == 1:
                return torch.linalg.vecdot(self.coef, matrix.to_dense()) + self.intercept
            scores = Matrix(matrix).forward(self.coef.reshape(-1, columns))
        return scores.reshape(*self.intercept.shape, len(matrix)) + self.intercept.unsqueeze(-1)
