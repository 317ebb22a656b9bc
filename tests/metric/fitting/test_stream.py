import pickle

import numpy as np
import torch
from fits import TEST, X, Y
from references import blobs

from mxl_torch.metric.fitting import stream
from mxl_torch.sklearn import MetricLearner


def test_a_stream_sorted_by_class_is_learned_in_bounded_memory(monkeypatch):
    monkeypatch.setattr(stream, "_MEMORY", 100)
    x, y = blobs(per_class=100)
    learner, metrics = MetricLearner(form="linear", holdout="none"), []
    for rows in np.split(np.arange(400), 10):
        with torch.inference_mode():
            metrics.append(learner.partial_fit(x[rows], y[rows]).metric_.matrix)
    assert np.array_equal(metrics[1], np.eye(8))  # one class so far
    assert not np.array_equal(metrics[-1], metrics[-2])
    assert learner.score(*blobs(seed=1)) > 0.95
    assert len(learner._stream.signatures) == 100


def test_a_pickled_stream_goes_on_to_the_bit():
    learner = MetricLearner(overrides={"steps": 6}).fit(X, Y)
    with torch.inference_mode():
        copy = pickle.loads(pickle.dumps(learner))
    before = learner.transform(X)
    after = [each.partial_fit(TEST[0][::4], TEST[1][::4]).transform(X) for each in (learner, copy)]
    assert np.array_equal(*after)
    assert not np.array_equal(before, after[0])
