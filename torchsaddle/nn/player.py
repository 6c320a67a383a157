"""What the ready-made players share: their storage, and how they collect a step's values."""

import operator
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchsaddle._checks import positive, widen
from torchsaddle.nn._tally import counted_on_backward

MOST_CHARTS = 32
CALLS_BEFORE_REMINDER = 100


class Player(nn.Module):
    """A maximising player that learns from the values it is called with, and not from gradients.

    A subclass registers one buffer that users read, which is float32 or float64. Every other
    tensor is float64 where the device has it, whatever the model is cast to.
    """

    #: The name of the buffer that users read.
    _public: str
    #: One row a statistic, and one column a constraint or a group.
    memory: Tensor
    #: The statistics that all columns share.
    shared: Tensor

    def __init__(self, size: int | Sequence[str], lr: float | None, rows: int, shared: int) -> None:
        super().__init__()
        self.size, self.names = _size_and_names(size)
        self.lr = None if lr is None else positive("lr", lr, allow_zero=True)
        self.register_buffer(self._public, self._start(torch.empty(self.size).float()))
        self.register_buffer("memory", widen(torch.zeros(rows, self.size)))
        self.register_buffer("shared", widen(torch.zeros(shared)))
        # This step's weighted sums over its weights; the last column is the loss's. It is no
        # buffer, because DDP would overwrite it with the first rank's.
        self._tally = widen(torch.zeros(2, self.size + 1))
        self._unattended_calls: int | None = 0

    def extra_repr(self) -> str:
        return f"{self.size if self.names is None else list(self.names)}, lr={self.lr}"

    def _start(self, public: Tensor) -> Tensor:
        return public.zero_()

    def _learn(self) -> None:
        """Take a step on the tally, and empty it."""
        raise NotImplementedError

    def _charts(self) -> dict[str, Tensor]:
        raise NotImplementedError

    def _forget(self) -> None:
        self._tally.zero_()

    def _count(
        self, result: Tensor, values: Tensor, at: Tensor | None, loss: Tensor | None = None
    ) -> Tensor:
        if not torch.is_grad_enabled():
            return result
        if not torch.compiler.is_compiling() and self._unattended_calls is not None:
            self._unattended_calls += 1
            if self._unattended_calls == CALLS_BEFORE_REMINDER:
                warnings.warn(
                    f"nothing steps this {type(self).__name__}, so its {self._public} never move; "
                    "pass it to Minimax(optimizer, player)",
                    stacklevel=5,
                )
        return counted_on_backward(result, self._tally, values, at, loss)

    def _sum_over_ranks(self, device: torch.device, group: Any) -> None:
        if self._tally.device.type == "cpu" != device.type:
            # This rank has not called the player yet, and NCCL takes no tensor on the CPU.
            self.to(device)
        dist.all_reduce(self._tally, group=group)

    def _follow(self, values: Tensor) -> Tensor:
        """The public buffer, after a move to the device of `values` and to float64 if they are."""
        public = self._buffers[self._public]
        assert public is not None
        dtype = torch.float64 if values.dtype == torch.float64 else public.dtype
        if public.device != values.device or public.dtype != dtype:
            self._move(values.device, dtype)
            return self._follow(values)
        return public

    def _move(self, device: torch.device, dtype: torch.dtype) -> None:
        wide = widen(torch.empty(0, dtype=torch.float32, device=device)).dtype
        empty = self._tally.is_meta

        def moved(tensor: Tensor, dtype: torch.dtype) -> Tensor:
            if empty:
                return torch.zeros_like(tensor, dtype=dtype, device=device)
            return tensor.to(device, dtype)

        # A first call may come from a validation pass, whose tensors could never be updated.
        with torch.inference_mode(False):
            public = moved(getattr(self, self._public), dtype)
            setattr(self, self._public, self._start(public) if empty else public)
            self.memory, self.shared = moved(self.memory, wide), moved(self.shared, wide)
            self._tally = moved(self._tally, wide)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        target = fn(getattr(self, self._public)[:0])
        self._move(target.device, torch.promote_types(target.dtype, torch.float32))
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        saved, device = state_dict.get(prefix + self._public), self._tally.device
        if saved is not None and saved.dtype == torch.float64 and device.type != "mps":
            self._move(device, torch.float64)
        super()._load_from_state_dict(state_dict, prefix, *rest)
        self._forget()

    def _labelled(self, kind: str, values: Tensor) -> dict[str, Tensor]:
        if self.names is None and self.size > MOST_CHARTS:
            return {f"{kind}/largest": values.max(), f"{kind}/mean": values.mean()}
        labels = self.names or range(self.size)
        return {f"{kind}/{label}": x for label, x in zip(labels, values.clone(), strict=True)}

    def _pick(self, public: Tensor, name: str, index: Tensor) -> Tensor:
        try:
            return public.index_select(0, index)
        except (IndexError, RuntimeError) as error:
            if index.device.type != "cpu":
                raise
            raise IndexError(
                f"{name} must lie between 0 and {self.size - 1}, but runs from {int(index.min())} "
                f"to {int(index.max())}; count from 0, or give {type(self).__name__} a larger size"
            ) from error


def as_index(name: str, index: Any, partner: str, values: Tensor) -> Tensor:
    """A flat int64 copy of `index`, which has one entry for each of `values`."""
    index = torch.as_tensor(index, device=values.device)
    if index.is_floating_point() and index.numel():
        raise TypeError(f"{name} must hold integers, but has dtype {index.dtype}; use .long()")
    if index.shape != values.shape and (index.numel(), values.numel()) != (1, 1):
        hint = "; pass reduction='none' to the loss" if values.ndim == 0 else ""
        raise ValueError(
            f"{partner} has shape {tuple(values.shape)} and {name} has shape "
            f"{tuple(index.shape)}, but they must be the same{hint}"
        )
    return index.flatten().to(torch.int64, copy=True)


def _size_and_names(size: int | Sequence[str]) -> tuple[int, tuple[str, ...] | None]:
    names: tuple[str, ...] | None = None
    try:
        count = operator.index(size)  # type: ignore[arg-type]
    except TypeError:
        given: Any = [size] if isinstance(size, str) or not hasattr(size, "__iter__") else size
        names = tuple(given)
        count = len(names)
        if not all(isinstance(name, str) for name in names):
            raise TypeError(f"size must be a count or a list of names, but got {size!r}") from None
        if len(set(names)) < count:
            raise ValueError(f"the names {list(names)} repeat; make each one different") from None
    if count < 1:
        raise ValueError(f"size must be at least 1, but got {size!r}")
    return count, names
