"""The tasks by name."""

from experiments.training.tasks import development, further, gan, hard, held_out, nonlinear
from experiments.training.tasks.base import Task

DEVELOPMENT: dict[str, type[Task]] = {
    "parity": development.Parity,
    "missed": development.Missed,
    "sparsity": development.Sparsity,
    "classes": development.Classes,
    "vae": development.VAE,
    "curve": development.Curve,
    "examples": development.Examples,
    "worst_digit": development.WorstDigit,
    "burgers": hard.Burgers,
    "tube": hard.Tube,
    "whitening": hard.Whitening,
    "retention": hard.Retention,
    "experts": hard.Experts,
}
HELD_OUT: dict[str, type[Task]] = {
    "odds": held_out.Odds,
    "deferral": held_out.Deferral,
    "worst_adult": held_out.WorstAdult,
    "worst_wine": held_out.WorstWine,
    "monotone": further.Monotone,
    "churn": further.Churn,
    "entropy": further.Entropy,
    "obstacle": further.Obstacle,
    "components": further.Components,
    "noise": further.Noise,
    "codes": further.Codes,
    "oscillator": nonlinear.Oscillator,
    "moments": nonlinear.Moments,
    "steering": nonlinear.Steering,
    "norms": nonlinear.Norms,
}
TASKS = DEVELOPMENT | HELD_OUT | {"gan": gan.RingGAN}
