import pickle

import numpy as np
import pandas as pd
import pytest
from references import blobs
from sklearn.datasets import load_wine
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from mxl_torch import fit
from mxl_torch.sklearn import MetricLearner


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, *({"form": form, "holdout": "none"} for form in ("hybrid", "kernel"))]
)
def test_it_passes_scikit_learns_checks(options):
    results = check_estimator(MetricLearner(**options, overrides={"steps": 3}), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40


def test_it_learns_what_fit_learns():
    x, y = blobs()
    expected = fit(x, y, seed=3, progress=False).transform(x)
    np.testing.assert_array_equal(MetricLearner(random_state=3).fit_transform(x, y), expected)


@pytest.mark.slow
def test_a_grid_search_over_a_pipeline_finds_the_better_rank():
    pipeline = make_pipeline(MetricLearner(holdout="none"), KNeighborsClassifier())
    search = GridSearchCV(pipeline, {"metriclearner__rank": [1, 3]}, cv=3).fit(
        *load_wine(return_X_y=True)
    )
    assert search.best_params_ == {"metriclearner__rank": 3}
    assert search.best_score_ > 0.93


def test_its_metric_records_the_rows_and_columns_of_every_chunk():
    (x, y), (more, _), (other, _) = (blobs(seed=seed) for seed in range(3))
    learner = MetricLearner(overrides={"steps": 1})
    for rows in (x, more[::3]):
        learner.partial_fit(pd.DataFrame(rows, columns=list("abcdefgh")), y[:: len(y) // len(rows)])
    metric = pickle.loads(pickle.dumps(learner)).metric_
    assert metric.source == {"columns": list("abcdefgh")}
    assert [metric.training_overlap(rows) for rows in (x, more[::3], other)] == [1, 1, 0]


def test_a_grid_search_works_on_folds_sorted_by_class():
    """The first and the last fold have one class each."""
    search = GridSearchCV(MetricLearner(holdout="none"), {"rank": [1, 3]})
    results = search.fit(*load_wine(return_X_y=True)).cv_results_
    assert search.best_params_ == {"rank": 3}
    assert 0.5 < results["split4_test_score"][1] < 1


def test_a_fit_that_rows_of_zeros_leave_one_class_is_refused():
    x, y = blobs()
    with pytest.raises(ValueError, match="only one class"):
        MetricLearner().fit(x * (y == 0)[:, None], y)


def test_unlabelled_rows_are_neither_learned_nor_scored():
    x, y = blobs()
    marked, options = np.where(np.arange(120) % 3, y, -1), {"overrides": {"steps": 3}}
    learner = MetricLearner(unlabelled=-1, **options).fit(x, marked)
    expected = MetricLearner(**options).fit(x[marked >= 0], y[marked >= 0])
    assert learner.score(x, marked) == expected.score(x[marked >= 0], y[marked >= 0])
    assert MetricLearner(**options).fit(x, marked).score(x, marked) == learner.score(x, marked)
