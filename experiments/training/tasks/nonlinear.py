"""Held-out tasks, mostly with nonlinear equalities. Only rivals set their prices."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from experiments.training import data
from experiments.training.data import Part
from experiments.training.tasks.base import Constrained, perceptron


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


class Moments(Constrained):
    """The map that moves Gaussian noise least, while its output takes seven given moments."""

    size, equality, price, batch_size = 7, True, 10.0, 256
    adam_lr, sgd_lr = 0.003, 0.01

    def __init__(self) -> None:
        super().__init__()
        noise = torch.randn(2, 4000, 2)
        self.training_part, self.test_part = (Part(half, half, half) for half in noise)
        self.wanted = torch.tensor([1.0, 0.0, 1.25, 2.0, 0.4, 2.2, 0.3])
        self.network = perceptron(2, 32, 2, activation=nn.Tanh)

    def terms(self, part: Part) -> tuple[Tensor, Tensor]:
        shift = self.network(part.inputs)
        x, y = (part.inputs + shift).T
        moments = torch.stack([x, y, x * x, y * y, x * y, x * y * y, y.cos()]).mean(-1)
        return shift.square().sum(-1).mean(), moments - self.wanted


class Steering(Constrained):
    """The least effort that parks a unicycle one step ahead and one aside. Gradients are exact."""

    size, equality, price, cosine = 3, True, 7.0, True
    adam_lr, sgd_lr = 0.01, 0.01

    def __init__(self) -> None:
        super().__init__()
        times = torch.linspace(-1, 1, 30)[:, None]
        self.training_part = self.test_part = Part(times, torch.tensor([1.0, 1.0, 0.0]), times)
        self.network = perceptron(1, 32, 2, activation=nn.Tanh)

    def draw(self) -> Part:
        return self.training_part

    def terms(self, part: Part) -> tuple[Tensor, Tensor]:
        controls = self.network(part.inputs)
        speed, heading = controls[:, 0], controls[:, 1].cumsum(0) * math.pi / 30
        end = [(speed * heading.cos()).mean(), (speed * heading.sin()).mean(), heading[-1]]
        return controls.square().sum(-1).mean(), torch.stack(end) - part.targets


class Norms(Constrained):
    """A classifier of MNIST in which no unit's incoming weights have a squared norm above 1."""

    size, price, batch_size = 42, 0.1, 64
    adam_lr, sgd_lr = 0.003, 0.1

    def __init__(self) -> None:
        super().__init__()
        self.training_part, self.test_part = data.mnist()
        self.hidden, self.output = nn.Linear(196, 32), nn.Linear(32, 10)

    def terms(self, part: Part) -> tuple[Tensor, Tensor]:
        norms = [layer.weight.square().sum(-1) for layer in (self.hidden, self.output)]
        logits = self.output(self.hidden(part.inputs).relu())
        return cross_entropy(logits, part.targets), torch.cat(norms) - 1
