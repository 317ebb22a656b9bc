"""What users are told of the held-out scores: ``info["held_out"]``."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch.metric.fitting.scoring import BySide
from mxl_torch.metric.fitting.splitting import Split
from mxl_torch.retrieval.scoring.intervals import mean_gain

_DEPLOYED = ("known", "new")  # the sides whose queries search all the items
_UNEVEN = 3  # two queries are of one class so many times more often than if the classes were equal


def held_out(split: Split, named: Mapping[str, BySide], baseline: str) -> dict[str, Any]:
    """For the scores of the plain distances and the ``"learned"`` one, as plain numbers."""
    search, sides = split.search, [side for side in _DEPLOYED if side in split.sides]
    by_class = "both" if len(sides) > 1 else {"known": "items", "new": "classes"}[sides[0]]
    has_classes = search.scores[1] == "map@r"
    found: dict[str, Any] = {"kind": by_class if has_classes else search.kind, **split.facts}
    found |= _figures(split, named, baseline, sides) | {"baseline": baseline}
    rankings = [ranking for fold in split.folds for ranking in fold.rankings.values()]
    size = max(int((~ranking.left_out).sum(1).max()) for ranking in rankings)
    found["gallery" if search.kind != "labels" or search.kinds is not None else "items"] = size
    if has_classes:
        classes = split.joined(sides[0], "classes")
        shares = np.unique(classes, return_counts=True)[1] / len(classes)
        found["uneven"] = bool(len(shares) * (shares @ shares) > _UNEVEN)
    if found["kind"] == "both":
        found |= {side: _figures(split, named, baseline, [side]) for side in sides}
    return found


def by_side(split: Split, named: Mapping[str, BySide]) -> dict[str, dict[str, dict[str, float]]]:
    """For the known classes and for the new ones, the means under each name."""
    sides = (side for side in _DEPLOYED if side in split.sides)
    return {
        side: {name: means(split, one, [side]) for name, one in named.items()} for side in sides
    }


def means(split: Split, scores: BySide, sides: Sequence[str] = _DEPLOYED) -> dict[str, float]:
    """The first hit's and the ranking's score over all the queries of some sides."""
    pairs = zip(split.search.scores, ("first_hit", "ranking"), strict=True)
    return {name: float(_column(scores, field, sides).mean()) for name, field in pairs}


def _figures(
    split: Split, named: Mapping[str, BySide], baseline: str, sides: Sequence[str]
) -> dict[str, Any]:
    shared = [np.concatenate([split.joined(s, key) for s in sides]) for key in ("draws", "classes")]

    def ends(field: str) -> list[float]:
        before, after = (_column(named[name], field, sides) for name in (baseline, "learned"))
        return [*mean_gain(after - before, shared)[1:]]

    ten = {
        key: float(_column(named[name], "among_ten", sides).mean())
        for key, name in (("baseline", baseline), ("learned", "learned"))
    }
    return {
        "queries": len(shared[0]),
        **{name: means(split, scores, sides) for name, scores in named.items()},
        "intervals": dict(
            zip(split.search.scores, map(ends, ("first_hit", "ranking")), strict=True)
        ),
        "recall@10": ten | {"interval": ends("among_ten")},
    }


def _column(scores: BySide, field: str, sides: Sequence[str]) -> Array:
    return np.concatenate([getattr(scores[side], field) for side in sides if side in scores])
