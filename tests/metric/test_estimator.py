import numpy as np
import pytest
from references import blobs
from sklearn.datasets import load_wine
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from mxl_torch import fit
from mxl_torch.sklearn import MetricLearner


@pytest.mark.parametrize("options", [{}, {"form": "kernel", "holdout": "none"}])
def test_it_passes_scikit_learns_checks(options):
    results = check_estimator(MetricLearner(**options, overrides={"steps": 3}), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40


def test_it_learns_what_fit_learns():
    x, y = blobs()
    expected = fit(x, y, seed=3, progress=False).transform(x)
    np.testing.assert_array_equal(MetricLearner(random_state=3).fit_transform(x, y), expected)


def test_a_grid_search_over_a_pipeline_finds_the_better_rank():
    pipeline = make_pipeline(MetricLearner(holdout="none"), KNeighborsClassifier())
    search = GridSearchCV(pipeline, {"metriclearner__rank": [1, 3]}, cv=3).fit(
        *load_wine(return_X_y=True)
    )
    assert search.best_params_ == {"metriclearner__rank": 3}
    assert search.best_score_ > 0.93
