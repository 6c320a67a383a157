"""A step's values: added to a player's tally once their call is back-propagated, and averaged.

Each value is weighted by the gradient. The weight cancels in the mean, so a loss scale has no
effect. The tally's rows are the weighted sums and the weights, and its last column is the loss's.
"""

import warnings
from functools import partial
from math import inf
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsaddle._checks import waiting_is_cheap
from torchsaddle.nn._arrays import Array, every, where


def counted_on_backward(
    result: Tensor, tally: Tensor, values: Tensor, at: Tensor | None, loss: Tensor | None
) -> Tensor:
    """`result`, whose backward adds `values` to the columns `at` of `tally`, or to all of them."""
    if torch.compiler.is_compiling():
        return _Counted.apply(result, tally, *_with_loss(tally, values, at, loss))
    if torch._C._are_functorch_transforms_active():
        warnings.warn(
            "a player cannot learn from a call inside a torch.func transform; transform the model "
            "alone, and call the player on its results",
            stacklevel=6,
        )
        return result
    if (node := result.grad_fn) is None:
        return result
    # On the node, because torch.save warns of a hook on the tensor.
    if type(result) is Tensor and waiting_is_cheap(tally):
        exact = values.float() if values.dtype == torch.bfloat16 else values
        columns = None if at is None else at.numpy()
        call = exact.numpy(force=True).astype(float), columns, 0.0 if loss is None else loss.item()
        node.register_prehook(partial(_add_on_host, tally, *call))
    else:
        node.register_prehook(partial(_add, tally, *_with_loss(tally, values, at, loss)))
    return result


def means_and_seen(tally: Array) -> tuple[Array, Array]:
    """Each column's mean, and whether to learn from it: from none, if any square is not finite."""
    sums, weights = tally[0], tally[1]
    return sums / weights, weights > where(every(sums * sums < inf), 0.0, inf)


def _with_loss(
    tally: Tensor, values: Tensor, at: Tensor | None, loss: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    if loss is None:
        return values.detach(), at
    values = torch.cat([values.detach(), loss.detach().reshape(1).to(values.device)])
    if at is None:
        return values, None
    return values, torch.nn.functional.pad(at, (0, 1), value=tally.shape[1] - 1)


def _add(tally: Tensor, values: Tensor, at: Tensor | None, gradients: Any) -> None:
    if gradients[0] is None:
        return
    weight = gradients[0].detach().abs().to(tally.dtype).expand_as(values)
    entries = torch.stack([values * weight, weight])
    if at is None:
        tally.add_(entries)
    else:
        tally.index_add_(1, at, entries)


# A value that is not finite is dealt with at the step.
@np.errstate(all="ignore")
def _add_on_host(tally: Tensor, values: Array, at: Array, loss: float, gradients: Any) -> None:
    if gradients[0] is None:
        return
    weight, view = abs(gradients[0].item()), tally.numpy()
    sums, weights = view[0], view[1]
    if at is None:
        sums[:-1] += weight * values
        weights += weight
    else:
        np.add.at(sums, at, weight * values)
        np.add.at(weights, at, weight)
        weights[-1] += weight
    sums[-1] += weight * loss


class _Counted(torch.autograd.Function):
    """The identity. It is slower than a hook, but compiles without a graph break."""

    @staticmethod
    def forward(
        ctx: Any, result: Tensor, tally: Tensor, values: Tensor, at: Tensor | None
    ) -> Tensor:
        ctx.call = tally, values, at
        return result.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        tally, values, at = ctx.call
        _add(tally, values, at, [gradient])
        return gradient, None, None, None
