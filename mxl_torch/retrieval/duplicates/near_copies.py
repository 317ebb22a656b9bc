"""Finding the sets of rows that are near copies of each other.

Near copies, such as the frames of a video, are a set of rows that are linked by far shorter steps
than any that leads out of the set. The steps are those of a minimum spanning tree, which takes time
quadratic in the rows. So large data is cut into blocks of like rows, in several random ways.

It misses a set of more than several hundred rows, or of more than a seventh of all, and copies that
differ about as much as neighbours do. It can take a very tight part of a class for copies.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mxl_torch._inputs.arrays import Array, pieces
from mxl_torch.retrieval.duplicates.chains import chains

Points = Callable[[Array], Tensor]
_BLOCK, _ONE_BLOCK, _CUTS = 1024, 3072, 6
# Below this share of the rows, more copies could not move a score enough to be worth seeking.
_FEW = 0.005
# The longest step within a set, as a share of the step out of it: the values to try.
_GAPS = (0.5, 0.35, 0.25, 0.12, 0.04, 0.005)
_NARROW_GAP = 0.8


def near_copies(points: Points, rows: Array, reach: float, seed: int) -> Array:
    """Pairs that chain together each set of near copies among the rows, all within ``reach``."""
    rng, found, distinct = np.random.default_rng(seed), [np.zeros((0, 2), np.int64)], len(rows)
    # A few large sets are the modes of the classes, and in few dimensions so are several more.
    most = len(rows) // (7 if points(rows[:1]).shape[1] >= 16 else 16)
    for _ in range(_CUTS if len(rows) > _ONE_BLOCK else 1):
        linked = seen = 0
        for block in _blocks(points, rows, rng):
            found.append(block[_Tree(points(rows[block])).copies(reach, max(2, most))])
            linked, seen = linked + len(found[-1]), seen + len(block)
            if seen >= 12 * _BLOCK and linked < _FEW * seen:
                break
        before, distinct = distinct, len(np.unique(chains(np.concatenate(found), len(rows))))
        if before - distinct < _FEW * distinct:
            break
    return rows[np.concatenate(found)]


def _blocks(points: Points, rows: Array, rng: np.random.Generator) -> list[Array]:
    """Places among the rows, in blocks that random planes seldom part copies between."""
    if len(rows) <= _ONE_BLOCK:
        return [np.arange(len(rows))]
    ends = points(rng.choice(rows, 64))
    normals = ends[:32] - ends[32:]
    offsets = (normals * (ends[:32] + ends[32:])).sum(1) / 2
    codes = [
        (points(rows[piece]) @ normals.T > offsets).numpy() @ 2 ** np.arange(32)
        for piece in pieces(len(rows), ends.shape[1])
    ]
    blocks = np.array_split(np.concatenate(codes).argsort(kind="stable"), len(rows) // _BLOCK)
    return [np.sort(blocks[number]) for number in rng.permutation(len(blocks))]


class _Run(NamedTuple):
    """The rows from ``start`` to ``stop``, their longest step, and its share of the step out."""

    start: int
    stop: int
    step: float
    gap: float


class _Tree:
    """Points in the order in which Prim's method joins them. Each cluster is a run of those."""

    def __init__(self, points: Tensor) -> None:
        points = points - points.mean(0)
        norms = points.square().sum(1) * (1 + 1e-6)  # more than rounding takes away
        squares = torch.addmm(norms, points, points.T, alpha=-2).add_(norms[:, None])
        self._squares = squares.clamp_min_(1e-30).numpy()
        self.order, steps = np.zeros(len(points), np.int64), np.full(len(points) + 1, np.inf)
        nearest, joined = self._squares[0].copy(), np.zeros(len(points), np.float32)
        row = 0
        for place in range(1, len(points)):
            joined[row] = np.inf
            np.maximum(np.minimum(nearest, self._squares[row], out=nearest), joined, out=nearest)
            self.order[place] = row = int(nearest.argmin())
            steps[place] = nearest[row]
        self._points, self._steps = points[self.order], np.sqrt(steps).tolist()

    def _clusters(self) -> list[_Run]:
        """Those with a gap around them. A step's cluster runs on to a longer step on each side."""
        steps, waiting, runs = self._steps, [0], []
        for stop in range(1, len(steps)):
            while len(waiting) > 1 and steps[waiting[-1]] <= steps[stop]:
                step, start = steps[waiting.pop()], waiting[-1]
                if 0 < (gap := step / min(steps[start], steps[stop])) < _NARROW_GAP:
                    runs.append(_Run(start, stop, step, gap))
            waiting.append(stop)
        return runs

    def copies(self, reach: float, most: int) -> Array:
        """Pairs of places that chain each set of at most ``most`` rows, all within ``reach``."""
        runs = [run for run in self._clusters() if run.stop - run.start <= most]
        runs = [run for run in runs if run.step < reach and self._spread(run) < reach]
        chosen = [run for run in runs if run.gap < _GAPS[0]]
        dimension = self._dimension(~self._followers(chosen)) if chosen else 1
        for gap in _GAPS:
            # Among random points in m dimensions, a share gap^m has such a gap by chance.
            chosen = [run for run in chosen if run.gap < gap]
            expected = len(self.order) * gap**dimension
            if len(chosen) >= 20 * expected + 3 * (expected > 0.002):
                break
        else:
            chosen = []
        if self._followers(chosen).mean() > 0.1:
            # Where copies are common, their usual step marks them in crowded regions too.
            usual = 1.2 * np.quantile([run.step for run in chosen], 0.9)
            chosen += [run for run in runs if run.step < usual]
        else:
            # Where they are rare, the farther ones are just the nearest of ordinary matches.
            chosen = [run for run in chosen if self._spread(run) < reach / 2]
        later = np.flatnonzero(self._followers(chosen))
        return np.c_[self.order[later - 1], self.order[later]]

    def _spread(self, run: _Run) -> float:
        """The root mean square of the distance between its rows."""
        if run.stop - run.start == 2:
            return run.step
        return float(2 * self._points[run.start : run.stop].var(0).sum()) ** 0.5

    def _followers(self, runs: list[_Run]) -> Array:
        """Which rows are in one of these runs with the row before them."""
        follows = np.zeros(len(self.order), bool)
        for run in runs:
            follows[run.start + 1 : run.stop] = True
        return follows

    def _dimension(self, kept: Array) -> float:
        """How fast the count of these rows' neighbours grows with distance, where it is fastest."""
        rows = self.order[kept]
        squares = np.sort(self._squares[np.ix_(rows[:: 1 + len(rows) // 100], rows)], axis=1)
        ranks = [rank for rank in (2, 8, 24) if 2 * rank < len(rows)]
        growth = [np.median(np.log2(squares[:, 2 * rank] / squares[:, rank])) for rank in ranks]
        return 2 / max(0.01, float(min(growth, default=2)))
