"""pytorch-metric-learning's losses on grocery's signatures: with `Cosine`, and on a linear layer.

Both start as the plain cosine, and get the same batches. `MXL` has no setting. AdamW has several
rates, and ArcFace's proxies take AdamW's default beside `MXL`.
"""

from collections.abc import Callable

import numpy as np
import torch
from pytorch_metric_learning import losses
from torch import Tensor, nn

from experiments.benchmarks.bench import load, publish
from mxl_torch import MXL, Cosine, Metric, evaluate, param_groups
from mxl_torch.data import ClassBalancedSampler

STEPS, BATCH, SEEDS, RATES = 300, 128, 3, (1e-4, 1e-3, 1e-2)
KEYS = "recall@1", "map@r"


def trained(
    name: str, x: Tensor, y: Tensor, seed: int, rate: float | None, **rule: bool
) -> Callable[..., Tensor]:
    """The map that a linear layer learns at this rate, or without one, that `Cosine` does."""
    torch.manual_seed(seed)
    width = x.shape[1]
    layer = nn.Linear(width, width, bias=False) if rate else nn.Identity()
    for weight in layer.parameters():
        nn.init.eye_(weight)
    sizes = (int(y.max()) + 1, width) if name == "ArcFace" else ()
    loss = getattr(losses, f"{name}Loss")(*sizes, distance=None if rate else Cosine(width))
    if rate:
        optimizer = torch.optim.AdamW([*layer.parameters(), *loss.parameters()], rate)
    else:
        optimizer = MXL(param_groups(loss), **rule)
    for rows in ClassBalancedSampler(y, BATCH, per_class=4, batches=STEPS, seed=seed):
        optimizer.zero_grad()
        loss(layer(x[rows]), y[rows]).backward()
        optimizer.step()
    if rate:
        return lambda rows: nn.functional.normalize(layer(rows).detach())
    return Metric.from_module(loss.distance).transform


def main() -> None:
    (x, y), (test, labels) = (map(torch.tensor, load("grocery", p)) for p in ("train", "test"))

    def cells(maps: list[Callable[..., Tensor]]) -> list[str]:
        """The test rows search each other, and then the training rows."""
        among = [evaluate(one(test), labels) for one in maps]
        across = [evaluate(one(test), labels, gallery=one(x), gallery_labels=y) for one in maps]
        return [
            "/".join(f"{100 * np.mean([one[key] for one in scores]):.1f}" for key in KEYS)
            for scores in (among, across)
        ]

    names = ("MultiSimilarity", "ArcFace")
    rows = [["No training", *cells([nn.functional.normalize]) * len(names)]]
    ways = {f"A linear layer, AdamW at {rate:g}": {"rate": rate} for rate in RATES}
    ways["`Cosine` and `MXL`"] = {"rate": None}
    ways["The same, `precondition=False`"] = {"rate": None, "precondition": False}
    for title, way in ways.items():
        maps = ([trained(name, x, y, seed, **way) for seed in range(SEEDS)] for name in names)
        rows.append([title, *(cell for one in maps for cell in cells(one))])
    titles = (f"{name}, {items}" for name in names for items in ("test", "training"))
    publish("library-losses", ["Recall@1/MAP@R", *titles], rows)


if __name__ == "__main__":
    main()
