"""Our time beside a peer's or a primitive's, as ratios from one run."""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from pytorch_metric_learning.distances import LpDistance
from pytorch_metric_learning.losses import TripletMarginLoss
from pytorch_metric_learning.utils.accuracy_calculator import AccuracyCalculator
from torch.utils.data import DataLoader
from torchvision import transforms
from torchvision.datasets import ImageFolder

from experiments.benchmarks.bench import duration, load, publish, race
from experiments.benchmarks.numpy_network import LoopedNetwork
from mxl_torch import MXL, Mahalanobis, evaluate, triplet_loss
from mxl_torch.data import read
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


def photos() -> Rows:
    """Both sides do ImageNet's usual preprocessing, and then only average the pixels."""
    steps = [transforms.Resize(256), transforms.CenterCrop(224), transforms.ToTensor()]
    network = torch.nn.Sequential(torch.nn.AdaptiveAvgPool2d(8), torch.nn.Flatten())
    network.preprocess = prepare = transforms.Compose(steps)
    with tempfile.TemporaryDirectory() as folder:
        write_photos(Path(folder), 128)

        def theirs() -> np.ndarray:
            loader = DataLoader(ImageFolder(folder, prepare), 16, num_workers=2)
            return torch.cat([network(batch) for batch, _ in loader]).numpy()

        def ours() -> np.ndarray:
            return read(folder, encoder=network, progress=False).signatures

        np.testing.assert_allclose(ours(), theirs(), atol=0.005)
        times = race([ours, theirs], 3)
    yield "Reading 128 JPEGs of 12 megapixels for 224 px", "`ImageFolder`, two workers", *times


def write_photos(folder: Path, count: int) -> None:
    """4,000 x 3,000 pixels with detail at every scale, in files of a camera's size."""
    rng, pixels = np.random.default_rng(0), np.zeros((3000, 4000, 3))
    for shrink, strength in ((500, 40), (50, 20), (8, 10), (2, 4)):
        noise = rng.normal(128, strength, (3000 // shrink, 4000 // shrink, 3)).clip(0, 255)
        pixels += np.asarray(Image.fromarray(noise.astype(np.uint8)).resize((4000, 3000))) - 128.0
    image = (pixels + 128).clip(0, 255).astype(np.uint8)
    for number in range(count):
        (path := folder / f"{number % 2}" / f"{number:03}.jpg").parent.mkdir(exist_ok=True)
        Image.fromarray(np.roll(image, 31 * number, 1)).save(path, quality=92)


def commands() -> Rows:
    """Whole processes, on 1,500 rows of 64 dimensions."""
    x, y = load("mnist", "test")
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/data.npz", signatures=x, labels=y)
        np.save(f"{folder}/query.npy", x[:1])

        def python(*line: str) -> Callable[[], object]:
            command = [sys.executable, *line]
            return partial(subprocess.run, command, cwd=folder, check=True, capture_output=True)

        def mxl(line: str) -> Callable[[], object]:
            return python("-m", "mxl_torch", *line.split())

        mxl("fit data.npz")()
        mxl("index data.npz --metric metric.safetensors")()
        scoring = mxl("eval data.npz --metric metric.safetensors --sample 20")
        works = [scoring, mxl("search index.safetensors query.npy"), python("-c", "import torch")]
        scored, searched, imported = race(works, 11)
    yield "`mxl eval --sample 20`, start to end", "importing torch", scored, imported
    yield "One `mxl search`, start to end", "importing torch", searched, imported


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
    every = photos, commands, scores, loss, step, many, network
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    torch.manual_seed(0)
    rows = [
        [work, peer, duration(ours), duration(theirs), ratio(ours, theirs)]
        for name in parser.parse_args().parts
        for work, peer, ours, theirs in parts[name]()
    ]
    publish("speed", ["Work", "Against", "Ours", "Theirs", "Ratio"], rows)
