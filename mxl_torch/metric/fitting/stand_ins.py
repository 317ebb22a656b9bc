"""Placing the held-out classes in the final metric's space, as if it had never seen them.

The final metric has learned those classes, and sets them too far from the others. A fold's own
metric has not. So each held-out row is put where its products with the fold's training rows are
those that it has under the fold's metric. An offset then makes its distance to the nearest of them
exactly the same.
"""

from collections.abc import Callable

import numpy as np
import torch

from mxl_torch._inputs.arrays import Array
from mxl_torch._inputs.sampling import evenly
from mxl_torch._maps.projection import Projection
from mxl_torch.metric.fitting.holdout import Holdout
from mxl_torch.metric.fitting.part import Part
from mxl_torch.metric.supervision.classes import Classes
from mxl_torch.metric.supervision.splits.sizes import FEW_CLASSES
from mxl_torch.retrieval import overlap
from mxl_torch.retrieval.duplicates.equal_rows import row_hashes
from mxl_torch.retrieval.naming.calibration import MOST_STAND_INS, StandIns

# The most training rows to go by, and the ridge as a share of their mean variance
_ROWS, _RIDGE = 3000, 0.01


def stand_ins(
    holdout: Holdout,
    by_fold: list[Projection],
    further: list[tuple[Part, Array, Projection]],
    final: Projection,
    labels: Callable[[Array], Array],
    classes: int,
) -> StandIns | None:
    """Those of the held-out classes, if any were.

    ``further`` has the `further_folds` with their metrics, and ``labels`` gives those of some rows.
    """
    if not (holdout.split.new_classes or holdout.split.both):
        return None
    whole, pairs = holdout.whole, zip(holdout.folds, by_fold, strict=True)
    folds = [(fold.train, np.sort(fold.held.rankings[0].queries), own) for fold, own in pairs]
    folds += further
    parts = []
    for part, rows, own in folds:
        names, codes = np.unique(labels(rows), return_inverse=True)
        rows = rows[evenly(codes, MOST_STAND_INS // len(folds), whole.seed)]
        hashes = overlap.label_hashes(labels(rows)), row_hashes(whole.signatures[rows])
        met = np.full(len(rows), max(0.5, 1 - len(names) / classes))
        placed = _carried(rows, part, own, final)
        parts.append(StandIns(*placed, *hashes, met))
    return StandIns(*map(np.concatenate, zip(*parts, strict=True)))


def further_folds(holdout: Holdout) -> list[tuple[Part, Array]]:
    """The training side and the held-out rows of more folds, until enough classes have had a turn.

    Much data needs only a fold or two to show a gain. How many unknown queries get a name hangs on
    the few classes that resemble another, so it needs many classes, however large they are.
    """
    whole, split, found = holdout.whole, holdout.split, []
    held = [fold.held.rankings[0].queries for fold in holdout.folds]
    of_classes = held and (split.new_classes or split.both)
    if not (of_classes and isinstance(given := whole.supervision, Classes)):
        return []
    done = np.unique(given.codes[given.rows.searchsorted(np.concatenate(held))])
    rng, size = np.random.default_rng(whole.seed), -(-len(done) // len(held))
    waiting = rng.permutation(np.setdiff1d(given.codes, done))
    for start in range(0, min(len(waiting) - size // 2, FEW_CLASSES - len(done)), size):
        out = np.isin(given.codes, waiting[start : start + size])
        if (rest := given.part(np.flatnonzero(~out))).usable:
            found.append((whole.fold(f"stand-ins {start} of {size}", rest), given.rows[out]))
    return found


def _carried(rows: Array, part: Part, own: Projection, final: Projection) -> tuple[Array, Array]:
    """The points and offsets of some held-out rows, given the part that their metric is from."""
    rng = np.random.default_rng(part.seed)
    searched = np.intersect1d(part.supervision.pools[1], part.supervision.rows)
    trained = part.signatures[np.sort(rng.permutation(searched)[:_ROWS])]
    held, before, after = (
        torch.from_numpy(projection.roughly(signatures))
        for projection, signatures in (
            (own, part.signatures[rows]),
            (own, trained),
            (final, trained),
        )
    )
    centre = after.mean(0)
    held, before, after = held - before.mean(0), before - before.mean(0), after - centre
    if final.form == "linear":  # whose scale is its own; the other forms' points have length 1
        scale = after.norm() / before.norm().clamp_min(1e-300)
        held, before = scale * held, scale * before
    moments = after.T @ after
    moments.diagonal().add_(_RIDGE * moments.diagonal().mean() + 1e-300)
    points = torch.linalg.solve(moments, (after.T @ before) @ held.T).T
    wanted, reached = torch.cdist(held, before).amin(1), torch.cdist(points, after).amin(1)
    return (points + centre).float().contiguous().numpy(), (wanted**2 - reached**2).numpy()
