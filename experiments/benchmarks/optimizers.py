"""MXL beside other ways to keep a matrix PSD, and `fit` beside Adam on a factor."""

import time
from collections.abc import Callable
from functools import partial

import geoopt
import geotorch
import torch
from torch import Tensor

from experiments.benchmarks import methods
from experiments.benchmarks.bench import duration, load, publish, race, timed
from mxl_torch import MXL, evaluate, triplet_loss

# Given a size and a step size: the current matrix, of trace at most 1, and the update.
Learner = tuple[Callable[[], Tensor], torch.optim.Optimizer]
STEPS = 400


def bounded(matrix: Tensor) -> Tensor:
    """geoopt and geotorch have no trace bound, so theirs is a rescaling inside the loss."""
    return matrix / matrix.trace().clamp_min(1)


def start(size: int) -> Tensor:
    # Unequal eigenvalues, which geotorch needs to differentiate its factorisation.
    return torch.linspace(0.99, 1.01, size).diag() / (size + 1)


def mxl(size: int, lr: float | None, precondition: bool | None = None) -> Learner:
    matrix = start(size).requires_grad_()
    return lambda: matrix, MXL([matrix], lr, precondition=precondition)


def projected_sgd(size: int, lr: float) -> Learner:
    matrix = start(size).requires_grad_()
    optimizer, count = torch.optim.SGD([matrix], lr), torch.arange(1, size + 1)
    steps = iter(range(2, 10**9))

    @torch.no_grad()
    def project(*_: object) -> None:
        values, vectors = torch.linalg.eigh((matrix + matrix.T) / 2)
        cut = ((values.flip(0).cumsum(0) - 1) / count).max().clamp_min(0)
        matrix.copy_(vectors * (values - cut).clamp_min(0) @ vectors.T)
        optimizer.param_groups[0]["lr"] = lr / next(steps) ** 0.5

    optimizer.register_step_post_hook(project)
    return lambda: matrix, optimizer


def riemannian_adam(size: int, lr: float) -> Learner:
    matrix = geoopt.ManifoldParameter(start(size), manifold=geoopt.SymmetricPositiveDefinite())
    return lambda: bounded(matrix), geoopt.optim.RiemannianAdam([matrix], lr)


def geotorch_adam(size: int, lr: float) -> Learner:
    layer = torch.nn.Linear(size, size, bias=False)
    geotorch.positive_definite(layer, "weight")
    layer.weight = start(size)
    return lambda: bounded(layer.weight), torch.optim.Adam(layer.parameters(), lr)


GRID = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3)
LEARNERS = {
    "MXL, untuned": (mxl, (None,)),
    "MXL, `precondition=False`": (partial(mxl, precondition=False), (None,)),
    "MXL, scheduled": (mxl, tuple(1000 * lr for lr in GRID)),
    "Projected SGD": (projected_sgd, GRID),
    "geoopt, RiemannianAdam": (riemannian_adam, GRID),
    "geotorch, Adam": (geotorch_adam, GRID),
}


def advance(learner: Learner, loss: Callable[[Tensor], Tensor]) -> float:
    matrix, optimizer = learner
    optimizer.zero_grad()
    value = loss(matrix())
    value.backward()
    optimizer.step()
    return value.item()


def descent(learner: Learner, loss: Callable[[Tensor], Tensor]) -> list[tuple[float, float]]:
    """The loss and the time at each step, up to any step at which the method breaks down."""
    path, begin = [], time.perf_counter()
    try:
        for _ in range(STEPS):
            path.append((advance(learner, loss), time.perf_counter() - begin))
    except torch.linalg.LinAlgError:
        pass
    return [point for point in path if point[0] >= 0]


def step_time(learner: Learner, size: int) -> str:
    weights = torch.randn(size, size) / size
    return duration(*race([partial(advance, learner, lambda m: (m * weights).sum())], 9))


def optimizers() -> None:
    x, y = (torch.tensor(part[:256]) for part in load("fashion", "train"))

    def loss(matrix: Tensor) -> Tensor:
        products = x @ matrix @ x.T
        return triplet_loss(
            products.diag()[:, None] + products.diag() - 2 * products, y, reduction="mean"
        )

    paths = {
        name: {lr: descent(make(128, lr), loss) for lr in grid}
        for name, (make, grid) in LEARNERS.items()
    }
    goal = 1.01 * min(min(path)[0] for tried in paths.values() for path in tried.values() if path)
    rows = []
    for name, (make, _) in LEARNERS.items():
        reached = {
            lr: min((t for value, t in path if value <= goal), default=torch.inf)
            for lr, path in paths[name].items()
            if path
        }
        lr = min(reached, key=lambda lr: (reached[lr], min(paths[name][lr])))
        taken = duration(reached[lr]) if reached[lr] < torch.inf else "not reached"
        steps = [
            step_time(make(size, lr and (2 if make is mxl else 0.001)), size) for size in (256, 512)
        ]
        rows.append(
            [name, f"{lr:g}" if lr else "", f"{min(paths[name][lr])[0]:.4f}", taken, *steps]
        )
    header = ["Optimizer", "Best lr", "Least loss", "Time to within 1%"]
    header += ["Step, n = 256", "Step, n = 512"]
    publish("optimizers", header, rows)


def time_to_quality() -> None:
    (x, y), (test, labels) = load("fashion", "train"), load("fashion", "test")
    runs = {
        "`fit`, fixed length": partial(methods.ours, form="linear", holdout="none", blend=0),
        "Adam on a factor": methods.adam_on_a_factor,
    }
    lengths, rows = (12, 25, 50, 100, 200, 400), []
    for name, run in runs.items():
        results = [timed(partial(run, x, y, 0, steps=steps)) for steps in lengths]
        cells = [f"{100 * evaluate(t(test), labels)['map@r']:.1f} in {s:.2f} s" for s, t in results]
        rows.append([name, *cells])
    publish("time_to_quality", ["MAP@R after steps", *map(str, lengths)], rows)


if __name__ == "__main__":
    torch.manual_seed(0)
    optimizers()
    time_to_quality()
