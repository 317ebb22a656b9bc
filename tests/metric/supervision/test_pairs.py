import numpy as np
import pytest
from fits import X, Y, fit, score
from references import all_triplets


@pytest.mark.slow
@pytest.mark.parametrize("kinds", [["similar"], ["similar", "dissimilar"], ["triplets"]])
@pytest.mark.parametrize("target", ["map", "nearest"])
def test_pairs_and_triplets_teach_what_labels_do(kinds, target):
    triplets = np.random.default_rng(0).permutation(all_triplets(Y))[:400]
    given = {"similar": triplets[:200, :2], "dissimilar": triplets[200:, ::2], "triplets": triplets}
    metric = fit(X, **{kind: given[kind] for kind in kinds}, target=target, steps=25)
    assert metric.info["gain"]
    assert score(metric) > 0.9
