"""Our time beside a peer's or a primitive's, as ratios from one run."""

import argparse
import itertools
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from pytorch_metric_learning.distances import LpDistance
from pytorch_metric_learning.losses import TripletMarginLoss
from pytorch_metric_learning.utils.accuracy_calculator import AccuracyCalculator

from experiments.benchmarks import methods
from experiments.benchmarks.bench import duration, load, publish, race, timed
from experiments.benchmarks.numpy_network import LoopedNetwork
from mxl_torch import MXL, Mahalanobis, evaluate, triplet_loss
from mxl_torch.games import CellularNetwork, play
from mxl_torch.psd import mirror_map

Rows = Iterator[tuple[str, str, float, float]]


def loss() -> Rows:
    points, labels = torch.randn(512, 128, requires_grad=True), torch.arange(512) % 10
    distance = Mahalanobis(128, max_trace=129).requires_grad_(False)  # the identity
    peer = TripletMarginLoss(1.0, distance=LpDistance(normalize_embeddings=False, power=2))
    losses = [lambda: triplet_loss(distance(points), labels), lambda: peer(points, labels)]
    torch.testing.assert_close(losses[0](), losses[1](), rtol=1e-4, atol=0)
    times = race([lambda value=value: value().backward() for value in losses], 5, 3)
    yield (
        "`triplet_loss` with its distances and backward pass, 512 rows",
        "TripletMarginLoss",
        *times,
    )


def scores() -> Rows:
    x, y = load("fashion", "test")
    names = ("precision_at_1", "r_precision", "mean_average_precision_at_r")
    peer = AccuracyCalculator(names, k="max_bin_count", device=torch.device("cpu"))
    works = [partial(evaluate, x, y), partial(peer.get_accuracy, x, y)]
    ours, theirs = (work() for work in works)
    np.testing.assert_allclose(
        [ours[k] for k in ("recall@1", "r_precision", "map@r")],
        [theirs[k] for k in names],
        atol=1e-5,
    )
    yield "`evaluate` on fashion's test split", "AccuracyCalculator", *race(works, 3)


def fitting() -> Rows:
    fashion, cnn = load("fashion", "train"), load("fashion-cnn", "train")

    def seeded(method: Callable[..., object], data: tuple) -> Callable[[], object]:
        seeds = itertools.count()
        return lambda: method(*data, next(seeds))

    # torch's optimizers import much on first use.
    methods.ours(fashion[0][:100], fashion[1][:100], 0)
    runs = [(methods.ours, fashion), (methods.linear_layer, fashion), (methods.ours, cnn)]
    ours, layer, wide = race([seeded(*run) for run in runs], 3)
    nca = timed(seeded(methods.nca, fashion))[0]
    yield "`fit` on fashion", "a linear layer, 300 steps", ours, layer
    yield "`fit` on fashion", "NCA on 5,000 rows", ours, nca
    yield "`fit` on fashion-cnn", "`fit` on fashion", wide, ours


def stepper(size: int, span: float, skew: int) -> tuple[Callable[[], None], torch.Tensor]:
    """A default step that stays near a score with this span, and that score.

    A skew of 1 spreads the eigenvalues evenly; a high one leaves a few on top, as learning does.
    """
    basis = torch.linalg.qr(torch.randn(size, size)).Q
    score = basis * span * (torch.linspace(0, 1, size) ** skew - 0.5) @ basis.T
    matrix = mirror_map(torch.zeros(size, size)).requires_grad_()
    matrix.grad, optimizer = torch.randn(size, size), MXL([matrix], 2.0)
    optimizer.step()
    optimizer.state[matrix].update(score=score.double(), step=10_000)
    optimizer.state[matrix]["gradient_scale"] *= 3
    return optimizer.step, score


def step() -> Rows:
    for size in (256, 512, 1024):
        for span, skew in [(20, 1), (20, 20), (200, 1), (200, 20), (2_000_000, 1)]:
            work, score = stepper(size, span, skew)
            yield (
                f"`MXL.step`, n = {size:,}, span {span:,}{', skewed' * (skew > 1)}",
                "one `eigh`",
                *race([work, partial(torch.linalg.eigh, score)], 11, 2048 // size),
            )


def many() -> Rows:
    batched = (torch.eye(4) / 5).repeat(200, 1, 1)
    separate, batched.grad = [matrix.clone() for matrix in batched], torch.randn(200, 4, 4)
    for matrix, gradient in zip(separate, batched.grad, strict=True):
        matrix.grad = gradient.clone()
    yield (
        "`MXL.step`, 200 separate 4 x 4",
        "the same, batched",
        *race([MXL(separate, 2.0).step, MXL([batched], 2.0).step], 10, 20),
    )


def network() -> Rows:
    game = CellularNetwork().game()
    looped = LoopedNetwork(game)
    for _ in range(3):
        looped.step(1e-4 / game.bandwidth)
    plain = play(game, 3, lr=1e-4 / game.bandwidth, adaptive=False).final
    np.testing.assert_allclose(torch.stack(plain), looped.actions, atol=1e-8)
    ours, theirs = race(
        [lambda: play(game, 50, record_every=50), lambda: [looped.step(1e-9) for _ in range(10)]], 7
    )
    yield "A step of the 25-user network", "a NumPy loop", ours / 50, theirs / 10


def ratio(ours: float, theirs: float) -> str:
    return f"{theirs / ours:.1f}x faster" if theirs > 2 * ours else f"{ours / theirs:.2f}x the time"


if __name__ == "__main__":
    parts = {part.__name__: part for part in (loss, scores, fitting, step, many, network)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    torch.manual_seed(0)
    rows = [
        [work, peer, duration(ours), duration(theirs), ratio(ours, theirs)]
        for name in parser.parse_args().parts
        for work, peer, ours, theirs in parts[name]()
    ]
    publish("speed", ["Work", "Against", "Ours", "Theirs", "Ratio"], rows)
