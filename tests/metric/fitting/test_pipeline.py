import numpy as np
import pytest
import torch
from fits import TEST, X, Y, fit, score

from mxl_torch import evaluate


def test_the_noise_is_learned_away(metric):
    assert evaluate(*TEST)["map@r"] < 0.5 < 0.97 < score(metric)
    assert metric.info["gain"] is True
    assert metric.info["held_out"]["learned"]["map@r"] == pytest.approx(score(metric), abs=0.03)


def test_the_seed_alone_fixes_the_metric(metric):
    state = torch.get_rng_state()
    with torch.inference_mode(), torch.autocast("cpu"):
        again = fit(torch.tensor(X), [f"class {9 - label}" for label in Y], form="linear")
    assert torch.equal(again.matrix, metric.matrix)
    assert torch.equal(state, torch.get_rng_state())
    assert not torch.equal(fit(X, Y, form="linear", seed=1).matrix, metric.matrix)


def test_rank_sets_the_outputs_length():
    metric = fit(X, Y, rank=2)
    assert metric.transform(X).shape == (120, 2)
    assert score(metric) > 0.97
    assert fit(np.c_[X[:, :2], np.ones((120, 4))], Y, rank=5, holdout="none").rank == 5


@pytest.mark.parametrize("signatures", [X[:3], np.ones((3, 2)), np.ones((60, 2))])
def test_the_least_and_the_blankest_data_give_a_finite_metric(signatures):
    metric = fit(signatures, np.arange(len(signatures)) % 2)
    assert np.isfinite(metric.transform(signatures)).all()
    assert not metric.info["gain"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "give one of"),
        ({"similar": [[0, 1]], "triplets": [[0, 1, 2]]}, "pairs or triplets, and not both"),
        ({"dissimilar": [[0, 1]]}, "need similar ones or labels"),
        ({"similar": [[0, 1]], "unlabelled": -1}, "unlabelled is for labels"),
        ({"labels": Y, "gallery": X, "similar": [[0, 1]]}, "does not go with a gallery"),
        ({"labels": Y, "target": "best"}, "target must be one of map, nearest"),
        ({"labels": Y, "blend": 2}, "blend must be between 0 and 1"),
        ({"labels": Y, "holdout": "classes"}, "needs 8 classes"),
        ({"similar": [[0, 120]]}, r"entry 0 is \[0, 120\], but rows run from 0 to 119"),
        ({"triplets": [[0, 1, 2], [3, 3, 4]]}, "entry 1 .* repeats an item"),
        ({"similar": [[0, 1]], "dissimilar": [[1, 0]]}, "both similar and dissimilar"),
        ({"labels": Y, "distributed": True}, "init_process_group"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(X, **arguments)


@pytest.mark.slow
def test_the_run_that_keeps_pace_with_a_single_fold_is_the_run_on_all_rows(tmp_path):
    rng, labels = np.random.default_rng(0), np.arange(2400) % 400
    x = rng.normal(size=(400, 16))[labels] + rng.normal(size=(2400, 16)) * np.repeat([0.3, 3], 8)
    metric = fit(x, labels, form="cosine", checkpoint=tmp_path / "fit")
    assert metric.info["gain"]
    unchecked = fit(x, labels, **metric.info["settings"] | {"holdout": "none"})
    resumed = fit(x, labels, form="cosine", checkpoint=tmp_path / "fit")
    for other in (unchecked, resumed):
        assert np.allclose(other.transform(x), metric.transform(x), atol=1e-3)
