"""Choosing the weight of the hybrid form's evidence, for the cosine form as its tuning left it."""

from dataclasses import replace
from functools import partial

from torch import Tensor

from mxl_torch._maps.projection import Projection
from mxl_torch.metric.fitting.forms.hybrid import WEIGHTS, Joined, default_joining
from mxl_torch.metric.fitting.selection.racing import fate
from mxl_torch.metric.fitting.selection.tuning import Outcome, Tuning
from mxl_torch.metric.fitting.settings import Request
from mxl_torch.metric.fitting.training.model import Model

# The default stands unless another weight is this much better. Held-out items of known classes are
# often easier than later queries will be, and then understate what the evidence adds.
_MARGIN = 0.005


def weighed(request: Request, cosine: Tuning) -> Outcome:
    """The outcome for the hybrid form."""
    judge, trainer, baseline, trained = (
        cosine.judge,
        cosine.trainer,
        cosine.baseline,
        cosine.outcome,
    )
    default, rank = default_joining(request, judge.whole), request.rank
    trainer.stage("hybrid: evidence", 0, 0.3)

    def prepared(number: int) -> tuple[Joined, Tensor]:
        part, rows = judge.folds[number].train, judge.folds[number].held.rows
        model = Model.of(trained.runs[number], part, trained.choice, None)
        joined = Joined(model.train(trainer, part, trained.choice.steps), part, default)
        return joined, joined.unweighed(part.signatures[rows])

    def points(weight: float, number: int) -> Tensor:
        joined, rows = folds[number]
        return joined.points(rows, weight, rank)

    folds = judge.each(prepared)
    weights, scores, best = [request.evidence] if request.evidence else WEIGHTS, {}, None
    for weight in weights:
        distances = judge.among(partial(points, weight))
        found = scores[weight] = judge.scores(distances)
        merit = judge.merit(found, baseline) + (_MARGIN if weight == weights[0] else 0)
        # Known classes gain from any weight, but new ones must not pay for more than the default.
        paid = judge.split.both and (found - scores[weights[0]]).by_side()[0].ranking.mean() < 0
        standing = judge.serves_both(found, baseline), not (paid and weight > weights[0]), merit
        if best is None or standing > best:
            best, chosen, kept = standing, weight, distances
    for weight, found in scores.items():
        option = {"evidence": weight}
        cosine.record.add(
            "hybrid", "evidence", option, judge, found, fate(weight, [*scores], chosen)
        )

    def by_fold(number: int) -> Projection:
        return folds[number][0].projection(chosen, rank)

    choice = replace(trained.choice, joining=replace(default, evidence=chosen))
    gained = judge.is_gain(kept, scores[chosen], baseline)
    return Outcome(choice, trained.runs, by_fold, judge.with_ten(scores[chosen], kept), gained)
