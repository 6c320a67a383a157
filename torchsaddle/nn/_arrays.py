"""One rule for two kinds of array: NumPy views on the CPU, and tensors on any other device.

A rule is about a hundred operations on short vectors, and each costs NumPy a fifth of torch's time.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsaddle._checks import waiting_is_cheap

Array = Any


def views(*tensors: Tensor) -> list[Array]:
    """Arrays that share the tensors' memory."""
    return [t.numpy() for t in tensors] if waiting_is_cheap(tensors[0]) else list(tensors)


def library(array: Array) -> Any:
    return torch if isinstance(array, Tensor) else np


def at_least(array: Array, bound: Array) -> Array:
    return array.clamp(min=bound) if isinstance(array, Tensor) else np.maximum(array, bound)


def at_most(array: Array, bound: Array) -> Array:
    return array.clamp(max=bound) if isinstance(array, Tensor) else np.minimum(array, bound)


def choose(condition: Array, first: Array, second: Array) -> Array:
    if isinstance(condition, bool):
        return first if condition else second
    return library(first).where(condition, first, second)


def stack(rows: Any) -> Array:
    """The rows as one array, at the shape of the last. The others may be single numbers."""
    if isinstance(rows[-1], Tensor):
        return torch.stack(torch.broadcast_tensors(*rows))
    stacked = np.empty((len(rows), *rows[-1].shape), rows[-1].dtype)
    for number, row in enumerate(rows):
        stacked[number] = row
    return stacked


def cast(array: Array, like: Array) -> Array:
    return array.to(like.dtype) if isinstance(array, Tensor) else array.astype(like.dtype)


def write(target: Array, new: Array, where: Array) -> None:
    if isinstance(target, Tensor):
        torch.where(where, new, target, out=target)
    else:
        np.copyto(target, new, where=where)


def means_and_seen(tally: Array) -> tuple[Array, Array]:
    """Each column's mean, and whether to learn from it: nowhere, if any value is not finite."""
    sums, weights = tally[0], tally[1]
    # Zero times a sum is NaN just where the sum is not finite.
    return sums / weights, weights + (sums * sums).sum() * 0 > 0
