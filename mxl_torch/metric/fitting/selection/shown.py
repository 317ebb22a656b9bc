"""What users are told of the held-out scores: ``info["held_out"]``."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch.metric.supervision.interface import Split
from mxl_torch.metric.supervision.splits.scores import Scores
from mxl_torch.retrieval.scoring.intervals import mean_gain


@dataclass(frozen=True)
class Shown:
    """Scores as plain numbers. ``among_new`` leaves out the items that were learned from."""

    split: Split
    among_new: bool

    def report(self, plain: dict[str, Scores], baseline: str, learned: Scores) -> dict[str, Any]:
        report: dict[str, Any] = {"kind": self.split.kind}
        if self.split.gallery:
            report["gallery"] = self.split.gallery[0 if self.among_new else 1]
        named = plain | {"learned": learned}
        report |= self.split.facts | self._figures(named, baseline) | {"baseline": baseline}
        if learned.classes is not None:
            shares = np.unique(learned.classes, return_counts=True)[1] / len(learned)
            # Two queries are of one class far more often than if the classes were equal.
            report["uneven"] = bool(len(shares) * (shares @ shares) > 3)
        if self.split.both:
            for side, name in enumerate(("new", "known")):
                apart = {key: scores.by_side()[side] for key, scores in named.items()}
                report[name] = self._figures(apart, baseline)
        return report

    def means(self, named: Mapping[str, Scores | None]) -> dict[str, Any]:
        return {
            name: scores and {key: float(v.mean()) for key, v in self._columns(scores).items()}
            for name, scores in named.items()
        }

    def _figures(self, named: dict[str, Scores], baseline: str) -> dict[str, Any]:
        gains = named["learned"] - named[baseline]
        asking = self._queries(gains)
        shared = asking.draws, asking.classes
        intervals = {key: [*mean_gain(v, shared)[1:]] for key, v in self._columns(gains).items()}
        plain = self._queries(named[baseline]).among_ten
        assert plain is not None
        assert asking.among_ten is not None
        gain, before = mean_gain(asking.among_ten, shared), float(plain.mean())
        ten = {"baseline": before, "learned": before + gain.value, "interval": [*gain[1:]]}
        return {
            "queries": len(asking),
            **self.means(named),
            "intervals": intervals,
            "recall@10": ten,
        }

    def _queries(self, scores: Scores) -> Scores:
        return scores.by_side()[0] if self.split.first_side_only else scores

    def _columns(self, scores: Scores) -> dict[str, Array]:
        columns = self._queries(scores).shown[:, 0 if self.among_new else 1].T
        return dict(zip(self.split.folds[0][1].names, columns, strict=True))
