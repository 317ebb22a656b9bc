"""The scores of the held-out searches, given each fold's rows as points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mxl_torch._inputs.arrays import Array
from mxl_torch._maps.geometry import usual_place
from mxl_torch._runtime.processes import Team
from mxl_torch._runtime.threads import together
from mxl_torch.metric.fitting.splitting import Ranking, Split
from mxl_torch.retrieval.scoring.formulas import graded_scores, score_keys
from mxl_torch.retrieval.scoring.ranking import pack

# With the first hit as the target, the ranking keeps this share, since it steadies a noisy score.
_RANKING_SHARE = {"map": 0.5, "nearest": 0.2}


@dataclass(frozen=True)
class Scores:
    """For each query of one side: its scores, and its ``worth``, by which `fit` decides."""

    first_hit: Array
    among_ten: Array
    ranking: Array
    worth: Array


BySide = dict[str, Scores]


def scored(
    split: Split,
    points: Callable[[int], Tensor],
    target: str,
    team: Team,
    sides: Sequence[str] | None = None,
) -> BySide:
    """The scores of some sides, or of all. ``points`` places the numbered fold's rows."""
    wanted = split.sides if sides is None else sides

    def of_fold(number: int) -> dict[str, Array]:
        placed, rankings = rescaled(points(number)), split.folds[number].rankings

        def of_side(side: str) -> Array:
            ranking = rankings[side]
            return _columns(distances(placed, ranking), ranking, split.search.scores[1])

        own = [side for side in rankings if side in wanted]
        return dict(zip(own, together(of_side, own), strict=True))

    by_fold, share = team.agree(together(of_fold, range(len(split.folds)))), _RANKING_SHARE[target]
    found = {}
    for side in wanted:
        first, ten, ranking, deep = np.concatenate([one[side] for one in by_fold if side in one]).T
        found[side] = Scores(first, ten, ranking, (1 - share) * first + share * deep)
    return found


def mean_worth(scores: BySide) -> float:
    """Each side counts alike."""
    return float(np.mean([side.worth.mean() for side in scores.values()]))


def rescaled(points: Tensor) -> Tensor:
    """The same shape in single precision, around 0 and of about unit size."""
    centre, size = usual_place(points)
    return (points - centre).div_(size or 1).clamp_(-1e15, 1e15).float()


def distances(points: Tensor, ranking: Ranking) -> Array:
    """``(q, k)`` squared distances, which are infinite for what is left out."""
    queries, items = (points[torch.from_numpy(side)] for side in (ranking.queries, ranking.items))
    squares = torch.addmm(items.square().sum(1), queries, items.T, alpha=-2)
    squares.add_(queries.square().sum(1, keepdim=True)).clamp_min_(0)
    return squares.masked_fill_(torch.from_numpy(ranking.left_out), torch.inf).numpy()


def _columns(squares: Array, ranking: Ranking, name: str) -> Array:
    """For each query: Recall@1, Recall@10, the named ranking score, and one to steer by."""
    hits = ranking.grades > 0
    keys = pack(squares, hits)
    if name == "map@r":
        relevant = hits.sum(1)
        depth = min(max(10, relevant.max()), keys.shape[1])
        return score_keys(keys, relevant, [1, 10], depth)[:, [0, 1, 3, 3]]
    rows, columns = np.nonzero(hits)
    gain, reciprocal, rank = graded_scores(keys, rows, columns, ranking.grades[rows, columns]).T
    # The rank's logarithm tells better from worse where no match comes near the top.
    deep = (gain + 1 - np.log(rank) / np.log(keys.shape[1])) / 2
    first = hits[np.arange(len(hits)), squares.argmin(1)]
    return np.c_[first, rank <= 10, gain if name == "ndcg@10" else reciprocal, deep]
