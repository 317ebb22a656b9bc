import numpy as np
import pytest
from fits import fit, folds, noise, score

from mxl_torch import evaluate
from mxl_torch.metric.fitting.given import Given
from mxl_torch.metric.summary import summary


def tagged(seed):
    """One or two of eight tags, each with a feature of its own, beside loud noise."""
    rng = np.random.default_rng(seed)
    tags = [rng.choice(8, rng.integers(1, 3), replace=False).tolist() for _ in range(240)]
    hot = np.array([np.isin(range(8), own) for own in tags])
    return np.c_[hot + rng.normal(0, 0.1, hot.shape), rng.normal(size=(240, 8))], tags, hot


@pytest.mark.slow
@pytest.mark.parametrize("form", ["linear", "cosine", "hybrid", "kernel"])
def test_tags_teach_a_metric_whose_score_holds_on_fresh_rows(form):
    (x, tags, _), fresh = tagged(0), tagged(1)[:2]
    metric = fit(x, tags, form=form, steps=25)
    assert "240 rows with 8 tags." in summary(metric)
    assert score(metric, *fresh) > evaluate(*fresh)["map@r"] + 0.4
    assert metric.info["held_out"]["learned"]["map@r"] == pytest.approx(
        score(metric, *fresh), abs=0.08
    )


def test_the_order_and_the_spelling_of_tags_change_nothing():
    x, tags, hot = tagged(0)
    turned = fit(x, [own[::-1] for own in tags], steps=6)
    np.testing.assert_array_equal(turned.transform(x), fit(x, hot, steps=6).transform(x))


def test_rows_that_share_any_tag_are_never_negatives():
    _, tags, hot = tagged(0)
    batch = Given.of(noise(240), labels=tags).supervision.batches(64, 0, None)(0)
    assert (~batch.misses.numpy() == hot[batch.rows] @ hot[batch.rows].T).all()


def test_shuffled_tags_give_no_gain():
    assert fit(tagged(0)[0], tagged(1)[1], steps=12).info["gain"] is False


def test_small_sets_of_tags_are_held_out_whole():
    tags = [[f"{row // 4}", f"{row // 4}{'ab'[row % 2]}"] for row in range(200)]
    for trained, sides in folds(noise(200), labels=tags):
        assert not {*trained // 4} & {*sides["new"][0] // 4}


def test_tags_that_cannot_serve_are_refused():
    x, tags, _ = tagged(0)
    with pytest.raises(ValueError, match="every row has the tag 'photo'"):
        fit(x, [[*own, "photo"] for own in tags])
    with pytest.raises(ValueError, match="no match joins, but there are 1"):
        fit(x, tags, holdout="classes")
