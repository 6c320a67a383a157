"""Where `Constraints` keeps its statistics, and how an older layout is brought up to date.

`memory` has a row for each of `Columns`, and two more. The first cells of those two and the three
of `shared` hold `Loss`, since distributed checkpoints need both buffers to keep their shapes. The
pace is stored below zero. In format 1 that cell never was, so the numbers say which format they
have, in whatever container they were saved.
"""

import torch
from torch import Tensor

from torchsaddle.nn._arrays import Array
from torchsaddle.nn._control import EQUALITY, INEQUALITY, STRONGEST, WEAKEST, Columns, Loss

COLUMNS = len(Columns._fields)
ROWS, SHARED = COLUMNS + 2, 3
#: Keeps a pace of zero below zero, in float32 too.
MARK = torch.finfo(torch.float32).tiny


def read_columns(memory: Tensor) -> Columns:
    return Columns(*memory[:COLUMNS])


def read_loss(shared: Array, memory: Array) -> Loss:
    if isinstance(shared, Tensor):
        return Loss._make([*shared, memory[-2, 0], -memory[-1, 0]])
    # Python's own numbers are the fastest.
    return Loss._make([*shared.tolist(), memory.item(-2, 0), -memory.item(-1, 0)])


def write_loss(shared: Array, memory: Array, loss: Loss, seen: Array) -> None:
    cells = (*loss[:-1], -loss.pace - MARK)
    if isinstance(shared, Tensor):
        kept = torch.where(seen, torch.stack(cells), torch.cat([shared, memory[-2:, 0]]))
        shared[:], memory[-2:, 0] = kept[:SHARED], kept[SHARED:]
    elif seen:
        shared[0], shared[1], shared[2], memory[-2, 0], memory[-1, 0] = cells


@torch.no_grad()
def upgrade(memory: Tensor, equality: Tensor) -> None:
    """Format 1 has a count of changes of sign for `strength`, and no mean of the violation."""
    old, equality = read_columns(memory), equality.to(memory.device)
    # The proportional gain that format 1 got from that count, in units of the new start.
    gain = torch.where(
        equality,
        4.5 / EQUALITY.start * (1 + old.strength / 1.75) ** -2.4,
        0.3 / INEQUALITY.start * (1 + old.strength / 4) ** -1.5,
    )
    new = torch.zeros_like(memory)
    strength = gain.log().clamp(WEAKEST, STRONGEST) * (old.square > 0)
    new[:COLUMNS] = torch.stack(old._replace(mean=new[0], strength=strength))
    new[-1, 0] = -MARK
    memory.copy_(torch.where(memory[-1, 0] < 0, memory, new))
