"""Differential equations whose initial and boundary values are equalities."""

import math

import torch
from scipy.io import loadmat
from torch import Tensor, nn

from experiments.training import data
from experiments.training.data import Part
from experiments.training.tasks.base import Constrained, perceptron

#: A point and its four neighbours, for central differences.
CROSS = torch.tensor([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])


class Burgers(Constrained):
    """The least residual of Burgers' equation, with 32 initial and boundary values as equalities.

    The test objective is the relative error against the solution of Raissi et al.
    """

    size, equality, price, batch_size = 32, True, 0.6, 64
    adam_lr, sgd_lr = 0.005, 0.02
    VISCOSITY, SPACING = 0.01 / math.pi, 0.02

    def __init__(self) -> None:
        super().__init__()
        known = loadmat(data.file("training/burgers_shock.mat"))
        x, t, u = (torch.tensor(known[key]).float().ravel() for key in ("x", "t", "usol"))
        self.training_part = self.test_part = Part(torch.cartesian_prod(x, t), u, u)
        self.edge = _start_and_walls(places=20, times=6)
        self.edge_values = -(math.pi * self.edge[:, 0]).sin()
        self.network = perceptron(2, 24, 24, 1, activation=nn.Tanh)

    def terms(self, part: Part) -> tuple[Tensor, Tensor]:
        edge, inside = _on_edge_and_crosses(self.network, self.edge, part.inputs, self.SPACING)
        u, right, left, later, earlier = inside
        transport = (later - earlier + u * (right - left)) / (2 * self.SPACING)
        diffusion = self.VISCOSITY / self.SPACING**2 * (right + left - 2 * u)
        return (transport - diffusion).square().mean(), edge - self.edge_values

    def metrics(self) -> dict[str, float]:
        points, exact, _ = self.test_part
        error = (self.network(points)[:, 0] - exact).norm() / exact.norm()
        return super().metrics() | {"test_objective": float(error)}


class Oscillator(Constrained):
    """The least residual of u″ + u′ + 9u = 0, with u(0) = 1 and u′(0) = 0 as equalities."""

    size, equality, price, batch_size = 2, True, 2.0, 32
    adam_lr, sgd_lr = 0.005, 0.002
    SPACING = 0.05

    def __init__(self) -> None:
        super().__init__()
        times = torch.linspace(0, 2, 201)
        self.training_part = self.test_part = Part(times, times, times)
        self.stencil = self.SPACING * torch.tensor([[-1], [0], [1]])
        self.network = perceptron(1, 24, 24, 1, activation=nn.Tanh)

    def terms(self, part: Part) -> tuple[Tensor, Tensor]:
        times = self.stencil + torch.cat([torch.zeros(1), part.inputs])
        earlier, u, later = self.network(times[..., None])[..., 0]
        speed = (later - earlier) / (2 * self.SPACING)
        residual = (later + earlier - 2 * u) / self.SPACING**2 + speed + 9 * u
        return residual[1:].square().mean(), torch.stack([u[0] - 1, speed[0]])


class Poisson(Constrained):
    """The least residual of Poisson's equation on a square, with 16 boundary values.

    The loss starts large and falls a hundredfold, while the boundary is nearly met from the start.
    """

    size, equality, price, batch_size = 16, True, 0.5, 32
    adam_lr, sgd_lr = 0.005, 0.002
    SPACING = 0.05

    def __init__(self) -> None:
        super().__init__()
        points = torch.cartesian_prod(*[torch.linspace(-1, 1, 45)] * 2)
        source = 8 * (math.pi * points[:, 0]).sin() * (math.pi / 2 * points[:, 1]).cos()
        self.training_part = self.test_part = Part(points, source, source)
        coarse = torch.cartesian_prod(*[torch.linspace(-1, 1, 5)] * 2)
        self.edge = coarse[coarse.abs().amax(-1) == 1]
        self.network = perceptron(2, 16, 16, 1, activation=nn.Tanh)

    def terms(self, part: Part) -> tuple[Tensor, Tensor]:
        edge, inside = _on_edge_and_crosses(self.network, self.edge, part.inputs, self.SPACING)
        laplacian = (inside[1:].sum(0) - 4 * inside[0]) / self.SPACING**2
        return (laplacian + part.targets).square().mean(), edge - self.edge.prod(-1) / 2


class Reaction(Constrained):
    """The least residual of Fisher's equation uₜ = 0.1uₓₓ + 3u(1 − u), with 21 known values."""

    size, equality, price, batch_size = 21, True, 0.5, 48
    adam_lr, sgd_lr = 0.003, 0.01
    SPACING = 0.04

    def __init__(self) -> None:
        super().__init__()
        points = torch.cartesian_prod(torch.linspace(-1, 1, 61), torch.linspace(0, 1, 31))
        self.training_part = self.test_part = Part(points, points, points)
        self.edge = _start_and_walls(places=13, times=4)
        self.edge_values = (-8 * self.edge[:, 0].square()).exp()
        self.network = perceptron(2, 20, 20, 1, activation=nn.Tanh)

    def terms(self, part: Part) -> tuple[Tensor, Tensor]:
        edge, inside = _on_edge_and_crosses(self.network, self.edge, part.inputs, self.SPACING)
        u, right, left, later, earlier = inside
        diffusion = 0.1 / self.SPACING**2 * (right + left - 2 * u)
        residual = (later - earlier) / (2 * self.SPACING) - diffusion - 3 * u * (1 - u)
        return residual.square().mean(), edge - self.edge_values


def _start_and_walls(places: int, times: int) -> Tensor:
    start = torch.cartesian_prod(torch.linspace(-1, 1, places), torch.zeros(1))
    walls = torch.cartesian_prod(torch.tensor([-1.0, 1.0]), torch.arange(1, times + 1) / times)
    return torch.cat([start, walls])


def _on_edge_and_crosses(
    network: nn.Module, edge: Tensor, centres: Tensor, spacing: float
) -> tuple[Tensor, Tensor]:
    points = torch.cat([edge, (spacing * CROSS[:, None] + centres).flatten(0, 1)])
    on_edge, inside = network(points)[:, 0].tensor_split([len(edge)])
    return on_edge, inside.view(len(CROSS), -1)
