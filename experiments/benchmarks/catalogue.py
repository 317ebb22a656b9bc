"""Known, new and mixed classes: each method learns from half of the classes. Means of three seeds.

The test rows of those classes then search each other, and so do those of the other classes, and
all of them. The last rows take the hybrid form apart.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import torch
from torch.nn.functional import normalize

from experiments.benchmarks.ablations import untrained
from experiments.benchmarks.bench import REAL_SETS, known_half, load, publish
from experiments.benchmarks.methods import RIVALS, Transform
from mxl_torch import Metric, evaluate, fit
from mxl_torch._maps.stages import Evidence
from mxl_torch.metric.fitting.forms.hybrid import RIDGE

PEERS = [name for name in RIVALS if not name.startswith(("Euclidean", "fit", "Its"))]


def methods(x: np.ndarray, y: np.ndarray, seed: int) -> Iterator[tuple[str, Transform]]:
    for name in PEERS:
        yield name, RIVALS[name](x, y, seed)
    metric = fit(x, y, form="best", seed=seed, progress=False)
    yield "fit, best", metric.transform
    for holdout in ("items", "classes"):
        told = fit(x, y, form="best", holdout=holdout, seed=seed, progress=False)
        yield f"fit, best, holding out {holdout}", told.transform
    width = _evidence(metric).landmarks.shape[1]
    yield "Its cosine part alone", lambda z: _unit(metric.transform(z)[:, :width])
    yield "Its evidence alone", lambda z: _unit(metric.transform(z)[:, width:])
    yield "Its form at step 0", untrained(x, y, seed)
    yield "MXL again on its points", trained_again(metric, seed)


def _evidence(metric: Metric) -> Evidence:
    [stage] = (stage for stage in metric._projection.stages if isinstance(stage, Evidence))
    return stage


def _unit(points: np.ndarray) -> np.ndarray:
    return normalize(torch.from_numpy(points)).numpy()


def trained_again(metric: Metric, seed: int) -> Transform:
    """A cosine metric on the joined points of the training rows.

    A row's own evidence is too sure, so it gets what the regression would give without it.
    """
    stage = _evidence(metric)
    products = stage.likeness(stage.landmarks)
    products.diagonal().add_(RIDGE)
    targets = products @ stage.weights
    left_out = targets - stage.weights / torch.linalg.inv(products).diagonal()[:, None]
    joined = torch.cat([stage.landmarks, left_out * left_out.norm(dim=1, keepdim=True)], 1)
    options = {"holdout": "both", "standardize": False, "seed": seed, "progress": False}
    second = fit(normalize(joined), targets.argmax(1), form="cosine", **options)
    return lambda z: second.transform(metric.transform(z))


def main() -> None:
    for name in REAL_SETS:
        (x, y), (test, labels) = load(name, "train"), load(name, "test")
        known = known_half(y)
        x, y = x[known[y]], np.unique(y[known[y]], return_inverse=True)[1]
        parts = {"known": known[labels], "new": ~known[labels], "mixed": labels >= 0}
        found = defaultdict(list)
        for seed in range(3):
            for method, transform in methods(x, y, seed):
                points = transform(test)
                scores = [evaluate(points[rows], labels[rows]) for rows in parts.values()]
                found[method].append([[one["recall@1"], one["map@r"]] for one in scores])
        rows = [
            [method, *(f"{first:.1f} / {ranking:.1f}" for first, ranking in 100 * np.mean(runs, 0))]
            for method, runs in found.items()
        ]
        publish(f"catalogue-{name}", ["Recall@1 / MAP@R", *parts], rows)


if __name__ == "__main__":
    main()
