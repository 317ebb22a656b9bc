"""The step rules of MXL beside Adam on a factor."""

import argparse
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from experiments.benchmarks.bench import duration, publish, race
from experiments.benchmarks.problems import PROBLEMS, REAL, Draws, Problem, decades
from mxl_torch import MXL

STEPS = 400
RUN = 16  # steps that are timed together, since some cost more than others
# The rules were developed on the seeds from 1 to 3.
SEEDS = (10, 11, 12)
RULES: dict[str, dict[str, Any]] = {
    "Default": {},
    "`precondition=False`": {"precondition": False},
    "`precondition=True`": {"precondition": True},
    "`lr=2`": {"lr": 2.0},
}


def start(problem: Problem) -> Tensor:
    return torch.eye(problem.size, dtype=problem.dtype) / (problem.size + 1)


def descend(
    problem: Problem,
    matrix: Callable[[], Tensor],
    optimizer: torch.optim.Optimizer,
    after: Callable[[], object],
) -> float:
    """The whole loss after all steps, or infinity if the method breaks down."""
    try:
        for step in range(STEPS):
            optimizer.zero_grad()
            problem.loss(matrix(), step).backward()
            optimizer.step()
            after()
        return problem.loss(matrix(), None).nan_to_num(math.inf, math.inf, math.inf).item()
    except torch.linalg.LinAlgError:
        return math.inf


def mxl(problem: Problem, **options: Any) -> float:
    matrix = start(problem).requires_grad_()
    return descend(problem, lambda: matrix, MXL([matrix], **options), lambda: None)


def adam(problem: Problem, lr: float) -> float:
    """With a cosine schedule, and the bound met by dividing by the trace and a learned slack."""
    root = start(problem).sqrt().requires_grad_()
    slack = torch.tensor((problem.size + 1) ** -0.5, dtype=REAL, requires_grad=True)
    optimizer = torch.optim.Adam([root, slack], lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)

    def matrix() -> Tensor:
        product = root.mH @ root
        return product / (product.trace().real + slack**2)

    return descend(problem, matrix, optimizer, schedule.step)


def problems() -> None:
    rows = []
    for name, make in PROBLEMS.items():
        shares = []
        for problem in (make(Draws(seed)) for seed in SEEDS):
            best = min(adam(problem, lr) for lr in (0.003, 0.01, 0.03, 0.1))
            losses = np.array([mxl(problem, **options) for options in RULES.values()])
            shares.append((losses - best) / (problem.loss(start(problem), None).item() - best))
        rows.append(
            [name, *(f"{share:+.0e}".replace("e-0", "e-") for share in np.median(shares, 0))]
        )
    publish("rules", ["Problem", *RULES], rows)


def _tracking_error(noise: float, period: float, **options: Any) -> float:
    draws = Draws(SEEDS[0])
    ends = [draws.matrix(decades(1, 16), 0.8) for _ in range(2)]
    matrix, errors = (torch.eye(16, dtype=REAL) / 17).requires_grad_(), []
    optimizer = MXL([matrix], **options)
    for step in range(1500):
        gap = matrix.detach() - ends[0].lerp(
            ends[1], 0.5 + 0.5 * math.sin(2 * math.pi * step / period)
        )
        matrix.grad = gap + noise * draws.normal(16, 16)
        optimizer.step()
        errors.append(gap.square().sum().item())
    return float(np.mean(errors[300:]))


def moving() -> None:
    """The mean squared distance from a quadratic's optimum that swings between two matrices: the
    default's, over that without whitening.
    """
    noises, rows = (0, 0.003, 0.03), []
    for period in (100, 400, 2000):
        errors = [
            [_tracking_error(noise, period, precondition=on) for on in (None, False)]
            for noise in noises
        ]
        rows.append([period, *(f"{ours / plain:.2f}" for ours, plain in errors)])
    publish("moving", ["Period", *(f"Noise {noise:g}" for noise in noises)], rows)


def _distances_in_play(size: int, **options: Any) -> Tensor:
    """For 40 random matrix games with a known interior equilibrium, how far play ends from it."""
    rng, identity = np.random.default_rng(SEEDS[0]), np.eye(size)
    mixes = rng.dirichlet(np.full(size, 3), (2, 40))
    left, right = identity - mixes[:, :, None]
    payoffs = torch.tensor(left @ rng.normal(size=(40, size, size)) @ right.mT)
    one, two = (torch.full((40, size, 1, 1), 1 / size, dtype=REAL) for _ in range(2))
    groups = [{"params": [one], "maximize": True}, {"params": [two]}]
    optimizer = MXL(groups, block_dims=1, exact_trace=True, **options)
    for _ in range(3000):
        one.grad, two.grad = (
            (payoffs @ two[..., 0])[..., None],
            (payoffs.mT @ one[..., 0])[..., None],
        )
        optimizer.step()
    return (torch.stack([one, two])[..., 0, 0] - torch.tensor(mixes)).abs().amax((0, 2))


def games() -> None:
    rows = []
    for size in (2, 3, 5, 10, 30):
        ours, plain = _distances_in_play(size, optimistic=True), _distances_in_play(size, lr=2)
        cells = [f"{gaps.median():.0e}".replace("e-0", "e-") for gaps in (ours, plain)]
        rows.append([size, cells[0], f"{(ours < 1e-2).sum()} of 40", cells[1]])
    publish("zero_sum", ["Choices", "Optimistic, median", "Within 1e-2", "Schedule, median"], rows)


def _stepper(shape: tuple[int, ...], **options: Any) -> Callable[[], None]:
    """A run of steps on gradients of noise, which are made beforehand."""
    size = shape[-1]
    matrix = (torch.eye(size) / (size + 1)).expand(shape).clone().requires_grad_()
    optimizer, noise = MXL([matrix], **options), torch.randn(64, *shape) / size**1.5
    turns = iter(range(10**9))

    def step() -> None:
        for _ in range(RUN):
            matrix.grad = noise[next(turns) % 64]
            optimizer.step()

    return step


def cost() -> None:
    rows = []
    for shape in [(4, 4), (200, 4, 4), (32, 32), (128, 128), (256, 256), (512, 512)]:
        default, *others = race([_stepper(shape, **options) for options in RULES.values()], 9)
        ratios = (f"{seconds / default:.2f}x" for seconds in others)
        rows.append([" x ".join(map(str, shape)), duration(default / RUN), *ratios])
    publish("rule_cost", ["Parameter", *RULES], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (problems, moving, games, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    for name in parser.parse_args().parts:
        parts[name]()
