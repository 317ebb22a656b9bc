"""Each method as a function from training data and a seed to a map of signatures.

Each imports its own library, so that metric-learn can run in an environment without torch.
"""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

Transform = Callable[[np.ndarray], np.ndarray]
Method = Callable[[np.ndarray, np.ndarray, int], Transform]
BATCH = 256
TOLD: dict[str, str] = {}  # what a benchmark tells every `fit` of its set


def _unit(x: np.ndarray) -> np.ndarray:
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def mixed_units(x: np.ndarray) -> bool:
    """Peers get standardised features where the features' spreads differ a thousandfold."""
    spread = x.std(0)
    return bool(spread.min() > 1e-2 and spread.max() > 1000 * spread.min())


def _pipeline(
    estimator: Any,
    x: np.ndarray,
    y: np.ndarray,
    seed: int,
    rows: int | None = None,
    width: int | None = None,
) -> Transform:
    """Fit a scikit-learn style peer on at most ``rows`` rows and ``width`` principal components."""
    from sklearn.decomposition import PCA
    from sklearn.preprocessing import StandardScaler

    first = StandardScaler(with_std=mixed_units(x)).fit(x).transform
    second = (
        PCA(width, random_state=seed).fit(first(x)).transform
        if width and x.shape[1] > width
        else np.asarray
    )
    kept = np.random.default_rng(seed).permutation(len(x))[:rows]
    estimator.fit(second(first(x[kept])).astype(float), y[kept])
    return lambda z: estimator.transform(second(first(z)))


def pca_whitening(x: np.ndarray, y: np.ndarray, seed: int) -> Transform:
    from sklearn.decomposition import PCA

    return _pipeline(PCA(min(128, x.shape[1]), whiten=True, random_state=seed), x, y, seed)


def lda(x: np.ndarray, y: np.ndarray, seed: int) -> Transform:
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

    return _pipeline(LinearDiscriminantAnalysis(), x, y, seed)


def nca(x: np.ndarray, y: np.ndarray, seed: int) -> Transform:
    from sklearn.neighbors import NeighborhoodComponentsAnalysis

    return _pipeline(NeighborhoodComponentsAnalysis(random_state=seed), x, y, seed, 5000, 128)


def lmnn(x: np.ndarray, y: np.ndarray, seed: int) -> Transform:
    from metric_learn import LMNN

    return _pipeline(LMNN(learn_rate=1e-6, max_iter=100, random_state=seed), x, y, seed, 1000, 128)


def itml(x: np.ndarray, y: np.ndarray, seed: int) -> Transform:
    from metric_learn import ITML_Supervised

    return _pipeline(
        ITML_Supervised(max_iter=100, n_constraints=2000, random_state=seed), x, y, seed, 5000, 128
    )


def lfda(x: np.ndarray, y: np.ndarray, seed: int) -> Transform:
    from metric_learn import LFDA

    return _pipeline(LFDA(), x, y, seed, 10_000, 128)


def _train(
    weight: Any, loss: Callable[[np.ndarray], Any], y: np.ndarray, seed: int, steps: int, lr: float
) -> np.ndarray:
    """Adam with a cosine schedule, on the class-balanced batches that `fit` uses."""
    import torch

    from mxl_torch.data import ClassBalancedSampler

    optimizer = torch.optim.Adam([weight.requires_grad_()], lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for rows in ClassBalancedSampler(y, BATCH, batches=steps, seed=seed):
        optimizer.zero_grad()
        loss(np.array(rows)).backward()
        optimizer.step()
        schedule.step()
    return weight.detach().numpy()


def linear_layer(x: np.ndarray, y: np.ndarray, seed: int) -> Transform:
    """pytorch-metric-learning's triplet loss, whose embeddings are normalised to unit length."""
    import torch
    from pytorch_metric_learning.losses import TripletMarginLoss

    mean, scale = x.mean(0), x.std(0) if mixed_units(x) else x.std(0).mean()
    points, labels, loss = torch.tensor((x - mean) / scale), torch.tensor(y), TripletMarginLoss(0.2)
    start = torch.linalg.eigh(points.T @ points).eigenvectors[:, -128:].clone()
    weight = _train(
        start, lambda rows: loss(points[rows] @ start, labels[rows]), y, seed, 300, 0.01
    )
    return lambda z: _unit((z - mean) / scale @ weight)


def adam_on_a_factor(
    x: np.ndarray, y: np.ndarray, seed: int, steps: int = 300, lr: float = 0.005
) -> Transform:
    """Our loss, default whitening and start, with Adam on L in place of MXL on L L^T."""
    import torch

    from mxl_torch.metric import precision_loss
    from mxl_torch.metric.fitting.given import Given
    from mxl_torch.metric.fitting.settings import Settings
    from mxl_torch.metric.fitting.whitening import Scatter

    settings = Settings(form="linear", seed=seed, standardize=mixed_units(x))
    space = Scatter.of(x, Given.of(x, labels=y).supervision, settings).space(0.1, 128)
    frame, directions = space.frame, space.directions
    size, labels = directions.shape[1], torch.tensor(y)
    start = torch.eye(size) * (16 / (size + 1)) ** 0.5

    def loss(rows: np.ndarray) -> torch.Tensor:
        points = frame.points(x, rows) @ directions @ start
        norms = points.square().sum(1)
        return precision_loss(
            norms[:, None] + norms - 2 * points @ points.T, labels[rows], max_positives=4
        )

    mapping = directions @ torch.tensor(_train(start, loss, y, seed, steps, lr))
    return lambda z: (frame.points(z, np.arange(len(z))) @ mapping).numpy()


def ours(x: np.ndarray, y: np.ndarray, seed: int, **options: Any) -> Transform:
    from mxl_torch import fit

    return fit(x, y, seed=seed, progress=False, **TOLD | options).transform


def _from(module: str, name: str, **options: Any) -> Method:
    """A method from a module of this folder, which is imported when the method runs."""

    def method(x: np.ndarray, y: np.ndarray, seed: int) -> Transform:
        function = getattr(import_module(f"experiments.benchmarks.{module}"), name)
        return function(x, y, seed, **options)

    return method


# What a user would pick from, on every set.
RIVALS: dict[str, Method] = {
    "Euclidean": lambda x, y, seed: np.asarray,
    "Cosine": lambda x, y, seed: _unit,
    "Whitening, 0.1": _from("heads", "whitening", shrinkage=0.1),
    "Whitening, 0.5": _from("heads", "whitening", shrinkage=0.5),
    "Linear head": _from("heads", "head", kind="linear"),
    "Residual head": _from("heads", "head", kind="residual"),
    "MLP head": _from("heads", "head", kind="mlp"),
    "fit, linear": partial(ours, form="linear"),
    "fit": _from("ablations", "best"),
    "Its form at step 0": _from("ablations", "untrained"),
    "Its form under Adam": _from("ablations", "under_adam"),
}
# Other ways to learn one linear map.
LINEAR: dict[str, Method] = {
    "PCA whitening": pca_whitening,
    "LDA": lda,
    "NCA": nca,
    "LMNN": lmnn,
    "ITML": itml,
    "LFDA": lfda,
    "Linear layer": linear_layer,
    "Adam on a factor": adam_on_a_factor,
    "fit, linear, nearest": partial(ours, form="linear", target="nearest"),
}
METHODS = RIVALS | LINEAR
NEED_OLD_SCIKIT_LEARN = ("LMNN", "ITML", "LFDA")
