import numpy as np
from fits import fit, score
from references import blobs

from mxl_torch import evaluate


def test_heavy_imbalance_keeps_the_small_classes():
    x, y = blobs(per_class=1500)
    keep = (y == 0) | (np.arange(len(y)) % 150 == 0)
    assert score(fit(x[keep], y[keep], steps=25)) > 0.9


def test_ten_thousand_small_classes_are_held_out_whole():
    def people(count, rng):
        labels = np.arange(count).repeat(rng.integers(2, 6, count))
        noise = rng.normal(size=(len(labels), 16)) * np.repeat([0.1, 2], 8)
        return rng.normal(size=(count, 16))[labels] + noise, labels

    rng = np.random.default_rng(0)
    metric, strangers = fit(*people(10_000, rng), steps=25), people(300, rng)
    assert metric.info["held_out"]["new"]["queries"] > 500
    assert evaluate(*strangers)["map@r"] < 0.1 < 0.95 < score(metric, *strangers)


def test_whole_classes_are_held_out_on_request():
    metric = fit(*blobs(classes=8, per_class=25), holdout="classes", steps=10)
    assert metric.info["held_out"]["kind"] == "classes"
