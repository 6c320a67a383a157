"""One rule for three kinds of value: floats and NumPy views on the CPU, and tensors elsewhere.

A rule is about a hundred operations on short vectors, so their overhead is its whole cost. NumPy's
is a fraction of torch's, and Python's own is a fraction of that.
"""

import math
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
    if type(array) is float:
        return math
    return torch if isinstance(array, Tensor) else np


def negligible(like: Array) -> float:
    """A number that keeps a square above zero, and leaves room to divide by it."""
    return 1e-19 if getattr(like, "itemsize", 8) < 8 else 1e-150


def is_used(factor: Array) -> bool:
    """False for a plain zero, whose term can be left out."""
    return type(factor) is not float or factor != 0


def at_least(array: Array, bound: Array) -> Array:
    """If `array` is a float, `bound` must be one too."""
    if type(array) is float:
        return bound if array < bound else array
    return np.maximum(array, bound) if type(array) is np.ndarray else array.clamp(min=bound)


def at_most(array: Array, bound: Array) -> Array:
    if type(array) is float:
        return bound if array > bound else array
    return np.minimum(array, bound) if type(array) is np.ndarray else array.clamp(max=bound)


def between(array: Array, low: Array, high: Array) -> Array:
    if type(array) is float:
        return low if array < low else high if array > high else array
    return at_most(at_least(array, low), high)


def where(condition: Array, first: Array, second: Array) -> Array:
    if type(condition) is bool:
        return first if condition else second
    return library(condition).where(condition, first, second)


def every(mask: Array) -> Array:
    # On a short vector, NumPy's own `all` takes ten times as long.
    return mask.all() if isinstance(mask, Tensor) else 0 not in mask.tobytes()


def number(entry: Array) -> Array:
    return entry if isinstance(entry, Tensor) else float(entry)


def take(table: Array, columns: Array) -> Array:
    return table[:, columns] if isinstance(table, Tensor) else table.take(columns, 1)


def clear(table: Array, columns: Array) -> None:
    if isinstance(table, Tensor):
        # Assigning a number by index would first copy it to the device.
        table.index_fill_(1, columns, 0)
    else:
        table[:, columns] = 0


def cast(array: Array, like: Array) -> Array:
    return array.to(like.dtype) if isinstance(array, Tensor) else array.astype(like.dtype)


def write(target: Array, new: Array, seen: Array) -> None:
    if isinstance(target, Tensor):
        torch.where(seen, new, target, out=target)
    elif every(seen):
        target[:] = new
    else:
        np.copyto(target, new, where=seen)


def write_rows(target: Array, rows: Any, seen: Array) -> None:
    """A row may be a single number, but no view of another row of `target`."""
    if isinstance(target, Tensor):
        write(target, torch.stack(torch.broadcast_tensors(*rows)), seen)
        return
    is_whole = every(seen)
    new = target if is_whole else np.empty_like(target)
    for place, row in enumerate(rows):
        new[place] = row
    if not is_whole:
        write(target, new, seen)
