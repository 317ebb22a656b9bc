"""The search that a fit checked, for its report to show where there is no test split."""

from dataclasses import replace

import numpy as np

from mxl_torch._inputs.labels import as_labels
from mxl_torch.data.dataset import Queries
from mxl_torch.metric.fitting.given import Given
from mxl_torch.metric.fitting.pipeline import Learned, of_first_fold
from mxl_torch.metric.learned import Metric
from mxl_torch.retrieval import overlap


def kept_back(data: Queries, given: Given, learned: Learned) -> tuple[Metric, Queries, str]:
    """The metric of the fit's first fold, that fold's held-out search, and a sentence on those.

    The metric that is saved has learned from the held-out rows too, so it cannot be scored on them.
    """
    if not learned.check:
        raise ValueError(
            "there is too little data to keep any back for a report; "
            "fit without one, and evaluate on other data"
        )
    split, rows, every = learned.check.split, given.rows, np.arange(len(given.rows))
    fold, metric = split.folds[0], of_first_fold(learned)
    rankings = [ranking for side, ranking in fold.rankings.items() if side != "alone"]
    asking = np.isin(every, np.concatenate([fold.rows[one.queries] for one in rankings]))
    trained = np.isin(every, fold.train.rows)
    if given.classes is not None:
        labels = as_labels(rows.labels, len(rows), unlabelled="")
        metric._classes = overlap.class_hashes(np.unique(labels.of_rows(trained).names))

    if data.gallery is not None:
        search, searched = data.take(asking), "the gallery"
    else:
        found = np.isin(every, np.concatenate([fold.rows[one.items] for one in rankings]))
        searched = "the other rows"
        if (kinds := split.search.kinds) is not None:
            asking, found, searched = asking & (kinds == 0), found & (kinds == 1), "the other kind"
        # As groups, the bursts keep a query of a new class from finding itself or its own burst.
        rows = replace(rows, groups=split.bursts.astype(str), roles=None)
        search = Queries(rows.take(asking), rows.take(found))
    remark = (
        f"Scored on {asking.sum():,} held-out queries, which search {searched}. For this, the "
        f"metric was learned from {trained.sum():,} of the {len(rows):,} rows; the saved one uses "
        "them all."
    )
    return metric, search, remark
