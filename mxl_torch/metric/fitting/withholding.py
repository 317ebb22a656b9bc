"""Setting rows aside before a fit, so that its result can be scored on rows that it never saw."""

from dataclasses import replace
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array, Rows
from mxl_torch._runtime.processes import Team
from mxl_torch.metric.fitting.cleaning import without_copies
from mxl_torch.metric.fitting.part import Part, Sides
from mxl_torch.metric.fitting.settings import Request
from mxl_torch.metric.supervision import as_supervision


def withheld(
    signatures: Rows, request: Request, team: Team, groups: Any, **supervision: Any
) -> tuple[Array, Array, str]:
    """Masks of the rows to learn from and of those to score, and what kind the latter are.

    They are chosen as `fit` chooses its own held-out rows, so copies are in neither.
    """
    gallery, count = supervision.get("gallery"), len(signatures)
    rows = signatures if gallery is None else Sides([signatures, gallery])
    given = Part("all", rows, as_supervision(count, groups, **supervision), request.seed, team)
    holdout = "auto" if request.holdout == "none" else request.holdout
    whole, _ = without_copies(given, replace(request, holdout=holdout))
    split = whole.supervision.split(holdout, request.seed, request.form != "linear")
    if not split.folds:
        raise ValueError(
            "there is too little data to keep any back for a report; "
            "fit without one, and evaluate on other data"
        )
    train, held = split.folds[0]
    learn, score = (np.isin(np.arange(count), own.pools[0]) for own in (train, held))
    return learn, score, split.kind
