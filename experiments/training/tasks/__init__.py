"""The tasks by name."""

from experiments.training.tasks import development, further, gan, held_out, latest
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
}
HELD_OUT: dict[str, type[Task]] = {
    "burgers": held_out.Burgers,
    "odds": held_out.Odds,
    "deferral": held_out.Deferral,
    "tube": held_out.Tube,
    "whitening": held_out.Whitening,
    "retention": held_out.Retention,
    "worst_adult": held_out.WorstAdult,
    "worst_wine": held_out.WorstWine,
}
FURTHER: dict[str, type[Task]] = {
    "monotone": further.Monotone,
    "churn": further.Churn,
    "experts": further.Experts,
    "entropy": further.Entropy,
    "obstacle": further.Obstacle,
    "components": further.Components,
    "noise": further.Noise,
    "codes": further.Codes,
}
LATEST: dict[str, type[Task]] = {
    "oscillator": latest.Oscillator,
    "moments": latest.Moments,
    "steering": latest.Steering,
    "norms": latest.Norms,
}
TASKS = DEVELOPMENT | HELD_OUT | FURTHER | LATEST | {"gan": gan.RingGAN}
