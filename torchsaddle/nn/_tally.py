"""Adds a call's values to a player's tally, once the call is back-propagated.

Each value is weighted by the gradient. The weight cancels in the mean, so a loss scale has no
effect.
"""

from typing import Any

import torch
from torch import Tensor


def counted_on_backward(result: Tensor, tally: Tensor, values: Tensor, at: Tensor | None) -> Tensor:
    """`result`, whose backward adds `values` to the columns `at` of `tally`, or to all of them."""
    if torch.compiler.is_compiling():
        return _Counted.apply(result, tally, values, at)
    if result.grad_fn is not None:
        # On the node, because torch.save warns of a hook on the tensor.
        result.grad_fn.register_prehook(lambda gradients: _add(tally, values, at, *gradients))
    return result


def _add(tally: Tensor, values: Tensor, at: Tensor | None, gradient: Tensor | None) -> None:
    if gradient is None:
        return
    weight = gradient.detach().abs().to(tally.dtype).expand_as(values)
    entries = torch.stack([values * weight, weight])
    if at is None:
        tally.add_(entries)
    else:
        tally.index_add_(1, at, entries)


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
        _add(tally, values, at, gradient)
        return gradient, None, None, None
