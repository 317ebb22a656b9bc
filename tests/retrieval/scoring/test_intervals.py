import numpy as np
import pytest
from scipy.stats import ttest_1samp

from mxl_torch.retrieval.scoring.intervals import mean_gain


def students(values):
    return pytest.approx(ttest_1samp(values, 0).confidence_interval(), abs=2e-4)


@pytest.mark.parametrize("count", [2, 4, 5, 12, 300])
def test_lone_queries_get_students_interval(count):
    gains = np.random.default_rng(0).normal(0.1, 0.05, count)
    assert mean_gain(gains, [None, np.arange(count)])[1:] == students(gains)


def test_the_queries_of_one_class_or_group_count_once():
    gains, classes = np.array([0.3, -0.1, 0.2, 0.0, 0.1]), np.arange(5).repeat(10)
    assert mean_gain(gains[classes], [classes, np.arange(50) % 10])[1:] == students(gains)


def test_two_classes_are_no_sample():
    gains = np.random.default_rng(0).normal(0.1, 0.05, 40) + np.repeat([0, 0.1], 20)
    assert mean_gain(gains, [np.repeat([0, 1], 20)])[1:] == students(gains)


def test_it_covers_the_true_gain_where_classes_differ_in_size():
    rng, covered = np.random.default_rng(0), []
    for _ in range(600):
        classes = np.arange(30).repeat(rng.integers(2, 30, 30))
        gains = rng.normal(0.1, 0.1, 30)[classes] + rng.normal(0, 0.1, len(classes))
        gain = mean_gain(gains, [classes])
        covered.append(gain.low < 0.1 < gain.high)
    assert 0.92 < np.mean(covered) < 0.98
