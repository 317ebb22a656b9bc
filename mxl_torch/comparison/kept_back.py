"""Keeping rows back from a fit, so that a report can score it on rows that it never saw."""

from dataclasses import replace

from mxl_torch._runtime.processes import Team
from mxl_torch.data.dataset import Queries
from mxl_torch.metric.fitting.given import Given
from mxl_torch.metric.fitting.holdout import Holdout
from mxl_torch.metric.fitting.part import Part
from mxl_torch.metric.fitting.settings import Request


def kept_back(
    queries: Queries, request: Request, unlabelled: str | None, team: Team
) -> tuple[Queries, Queries, str]:
    """The rows to learn from, those to score, and a sentence on that.

    They are the first fold of the hold-out that `fit` would make, so copies are in neither.
    """
    given = Given.of(
        queries.rows, gallery=queries.gallery, relevant=queries.relevant, unlabelled=unlabelled
    )
    if request.holdout == "none":
        request = replace(request, holdout="auto")
    holdout = Holdout.of(
        Part("all", given.signatures, given.supervision, request.seed, team), request
    )
    if not holdout.folds:
        raise ValueError(
            "there is too little data to keep any back for a report; "
            "fit without one, and evaluate on other data"
        )
    learned, scored = holdout.first_fold(len(queries.rows))
    what = "rows" if queries.gallery is None else "queries"
    if holdout.split.new_classes and queries.relevant is None:
        what += " of other classes"
    elif holdout.split.both:
        what += " of known and new classes"
    remark = (
        f"Scored on {scored.sum():,} {what} that were kept back. The metric was learned from "
        f"{learned.sum():,} of the {len(queries.rows):,}; a fit without a report uses them all."
    )
    return queries.take(learned), queries.take(scored), remark
