"""The one rule for dropping candidates, and the record of every candidate.

Candidates are scored fold by fold, and one drops out as soon as another is clearly ahead of it.
That is racing, as in Maron and Moore, "Hoeffding Races" (1993), with a paired test in place of
their bound.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar

from mxl_torch._runtime.threads import side_by_side
from mxl_torch.metric.fitting.selection.judge import Judge
from mxl_torch.metric.supervision.splits.scores import Scores

_Candidate = TypeVar("_Candidate")
# Most races are run before or early in training, which can make up about this much.
FAR_AHEAD = 0.02


class Record:
    """Every candidate of a fit, as ``info["candidates"]`` lists them."""

    def __init__(self) -> None:
        self.entries: list[dict[str, Any]] = []

    def add(
        self,
        form: str,
        stage: str,
        settings: Mapping[str, Any],
        judge: Judge,
        scores: Scores,
        fate: str,
    ) -> None:
        """``fate`` is ``"dropped"`` from a race, ``"beaten"`` at its end, or ``"kept"``."""
        score = float(judge.worth(scores).mean())
        entry = {"form": form, "stage": stage, "settings": dict(settings)}
        self.entries.append(entry | {"queries": len(scores), "score": score, "fate": fate})


def race(
    judge: Judge,
    candidates: list[_Candidate],
    on_fold: Callable[[_Candidate, int], Scores],
    starts: Mapping[_Candidate, float],
) -> tuple[list[_Candidate], dict[_Candidate, Scores]]:
    """Those that stay in, and each candidate's scores on the folds that it ran.

    Some may have a head start, or with a negative one, a handicap.
    """
    running, scores = candidates, dict[_Candidate, Scores]()
    for number in range(judge.quick_folds):
        found = side_by_side(*(partial(on_fold, candidate, number) for candidate in running))
        for candidate, latest in zip(running, found, strict=True):
            scores[candidate] = Scores.joined([scores[candidate], latest] if number else [latest])
        running = [
            ours
            for ours in running
            if not any(
                judge.is_ahead(scores[rival], scores[ours], FAR_AHEAD + starts.get(ours, 0))
                for rival in running
                if rival != ours
            )
        ]
    return running, scores


def fate(candidate: _Candidate, running: list[_Candidate], kept: _Candidate) -> str:
    """What became of a candidate, of whose race these stayed in and that one was kept."""
    if candidate == kept:
        return "kept"
    return "beaten" if candidate in running else "dropped"
