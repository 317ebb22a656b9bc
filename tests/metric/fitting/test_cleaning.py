"""Copies and rows of zeros, which would flatter the held-out scores."""

from importlib.resources import files

import numpy as np
import pytest
from fits import X, Y, fit, score
from references import blobs, rays, rings, two_kinds

from mxl_torch._runtime.processes import Team
from mxl_torch.metric.fitting.cleaning import cleaned
from mxl_torch.metric.fitting.given import Given
from mxl_torch.metric.fitting.settings import Settings
from mxl_torch.metric.summary import summary
from mxl_torch.retrieval.duplicates.equal_rows import row_hashes


def clean(x, **given):
    supervision, found = cleaned(Given.of(x, **given), row_hashes(x), Settings(), Team())
    return supervision, (found["copies"], found["near_copies"])


@pytest.fixture(scope="module")
def photos():
    with np.load(files("mxl_torch.data") / "sample/fashion-mnist.npz") as sample:
        return sample["train_images"][:200].reshape(200, -1) / 255, sample["train_labels"][:200]


@pytest.mark.parametrize("form", ["linear", "cosine", "hybrid", "kernel"])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_copies_change_nothing_but_the_count(form, noise):
    copies = np.tile(X, (3, 1)) + np.random.default_rng(0).normal(0, noise, (360, 8))
    once, often = (
        fit(X, Y, form=form, steps=6),
        fit(np.r_[X, copies], np.tile(Y, 4), form=form, steps=6),
    )
    np.testing.assert_array_equal(often.transform(X), once.transform(X))
    assert often.info["held_out"] == once.info["held_out"]
    assert f"{'Near' if noise else 'Exact'} copies of other rows, left out: 360." in summary(often)


@pytest.mark.parametrize("frames", [3, 20])  # in one block, and in several
def test_one_frame_of_each_drifting_video_is_kept(photos, frames):
    rng, (x, y) = np.random.default_rng(0), photos
    videos = (x[:, None] + rng.normal(0, 0.015, (200, frames, 784)).cumsum(1)).reshape(-1, 784)
    order = rng.permutation(len(videos))
    supervision, _ = clean(videos[order], labels=y.repeat(frames)[order])
    kept = np.bincount(order[supervision.rows] // frames, minlength=200)
    assert kept.max() == 1
    assert kept.sum() >= 198


def test_a_handful_of_videos_is_found():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(9, 32)).repeat(20, 0) + rng.normal(0, 0.02, (180, 32))
    assert clean(x, labels=np.arange(180) // 60)[1] == (0, 171)


def test_copies_of_sparse_rows_are_not_put_down_to_chance():
    x = np.unique(np.random.default_rng(0).random((120, 60)) < 0.04, axis=0)[1:]
    assert clean(x.repeat(4, 0), labels=np.arange(4 * len(x)) // 40)[1][0] == 3 * len(x)


def test_a_few_re_encoded_photos_are_found(photos):
    x, y = photos
    supervision, found = clean(np.r_[x, (x[:5] * 8).round() / 8], labels=np.r_[y, y[:5]])
    assert (found, supervision.rows.tolist()) == ((0, 5), list(range(200)))


def loud_column():
    x, y = blobs(per_class=200)
    return x * [1, 1, 1e4, 1, 1, 1, 1, 1], y


def tight_classes():
    rng, y = np.random.default_rng(0), np.arange(300) // 3
    return rng.normal(size=(100, 32))[y] + rng.normal(0, 0.01, (300, 32)), y


def many_cameras():
    rng, rows = np.random.default_rng(0), np.arange(600)
    return 20 * rng.normal(size=(40, 32))[rows % 40] + rng.normal(size=(600, 32)), rows // 6


def flags():
    x = np.random.default_rng(0).integers(2, size=(400, 5))
    return x, x[:, 0]


@pytest.mark.parametrize(
    "data",
    [
        *(draw(per_class=size) for draw in (blobs, rays, rings) for size in (30, 600)),
        *(draw() for draw in (loud_column, tight_classes, many_cameras, flags)),
        (X + 1e9, Y),
    ],
)
def test_rows_that_are_merely_near_are_no_copies(data):
    assert clean(data[0], labels=data[1])[1] == (0, 0)


def test_a_copy_keeps_its_commonest_label():
    supervision, _ = clean(np.r_[X, X[:1], X[:1]], labels=np.r_[Y, 3, 3])
    assert supervision.rows.tolist() == list(range(1, 121))


def test_near_rows_of_two_classes_are_merged_class_by_class():
    near = X[0] + np.random.default_rng(0).normal(0, 0.01, (5, 8))
    supervision, _ = clean(np.r_[X, near], labels=np.r_[Y, 0, 0, 3, 3, 3])
    assert supervision.rows.tolist() == [*range(120), 122]


def test_copied_pairs_count_once():
    x, pairs = np.concatenate(two_kinds()), np.c_[:200, 200:400]
    again = x + np.random.default_rng(0).normal(0, 0.05, x.shape)
    supervision, found = clean(np.r_[x, again], similar=np.r_[pairs, pairs + 400, [[0, 400]]])
    assert (found, supervision.pairs[:200].tolist()) == ((0, 400), pairs.tolist())


def test_the_search_for_near_copies_can_be_turned_off():
    metric = fit(np.r_[X, X + 1e-3], np.r_[Y, Y], near_copies=False, steps=1)
    assert metric.info["near_copies"] is None
    assert metric.info["held_out"]["queries"] == 240


def test_matches_that_are_all_copies_give_no_gain():
    metric = fit(np.r_[X, X], np.r_[:120, :120], steps=6)
    assert metric.info["gain"] is False
    assert "Without its copies the data has nothing to compare" in summary(metric)


@pytest.mark.parametrize("form", ["linear", "best"])
def test_rows_of_zeros_cannot_make_a_gain(form):
    """Euclidean distance is the best there is, but the origin is nearer than any match."""
    rng, y = np.random.default_rng(0), np.arange(400) // 4
    x = rng.normal(size=(100, 64))[y] + 1.3 * rng.normal(size=(400, 64))
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    x[::40] = 0
    with pytest.warns(UserWarning, match="10 rows are all zeros.*left out"):
        metric = fit(x, y, form=form, steps=6)
    assert (metric.info["gain"], metric.info["zero_rows"]) == (False, 10)
    assert metric.info["held_out"]["euclidean"]["map@r"] > score(metric, x[x.any(1)], y[x.any(1)])


def test_rows_of_zeros_are_counted_on_each_side_of_a_search():
    queries, items = two_kinds()
    queries[3], items[5:7] = 0, 0
    with pytest.warns(UserWarning, match="all zeros") as caught:
        metric = fit(queries, gallery=items, relevant=np.c_[:200, :200], steps=1)
    assert [str(own.message).partition(" all")[0] for own in caught] == [
        "signatures: 1 row is",
        "gallery: 2 rows are",
    ]
    assert metric.info["held_out"]["queries"] == 197
