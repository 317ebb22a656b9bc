import json
import re

import numpy as np
import pytest
import torch
from fits import TEST, X, Y, fit
from pages import HOSTILE, Page
from references import products, rays, two_kinds
from scipy.spatial.distance import cdist
from scipy.stats import ttest_1samp

from mxl_torch import Metric, compare, evaluate, load
from mxl_torch.data import Dataset, read

HALF = Metric(torch.zeros(8).double(), torch.eye(4, 8).double())


@pytest.fixture(scope="module")
def metric():
    return fit(X, Y, steps=12)


@pytest.mark.slow
@pytest.mark.usefixtures("arrays")
@pytest.mark.parametrize("gallery", [None, "train.npz"])
def test_it_gives_the_figures_of_the_command_and_of_the_report(mxl, metric, gallery):
    metric.save("m")
    line = f"eval test.npz -m m --rate 0.1 {f'--gallery {gallery}' if gallery else ''}"
    printed = json.loads(mxl(f"{line} --json --report r.html").stdout)
    result = compare(
        read("test.npz"), metric=metric, gallery=gallery and read(gallery), rates=[0.1]
    )
    naming = {"accuracy": result.accuracy, "confused": result.confused} if gallery else {}
    assert printed == result.scores | {"thresholds": result.thresholds} | naming
    assert mxl(line).stdout == f"{result}\n"
    result.save("again.html")
    assert Page("again.html").text == Page("r.html").text
    for value, low, high in result.gain.values():
        shown = {f"{100 * value:+.1f}", f"{100 * low:+.1f} to\xa0{100 * high:+.1f}"}
        assert shown <= {*Page("r.html").text}


def test_the_scores_are_evaluates(metric):
    options = {"groups": np.arange(120) % 7, "unlabelled": 3, "ks": [2], "sample": 50, "seed": 4}
    scores = compare(*TEST, metric=metric, **options).scores
    assert scores["euclidean"] == evaluate(*TEST, **options)
    assert scores["learned"] == evaluate(metric.transform(TEST[0]), TEST[1], **options)


@pytest.mark.parametrize("shared", ["classes", "groups"])
def test_the_interval_counts_what_queries_share(shared):
    """In two classes, the groups are the draws. Either way there are twenty, of six queries."""
    rng, draws = np.random.default_rng(0), np.arange(120) // 6
    x = rng.normal(size=(20, 8))[draws] + rng.normal(size=(120, 8)) * np.repeat([0.5, 1], 4)
    labels, groups = (draws, None) if shared == "classes" else (draws % 2, draws)
    hidden = np.eye(120, dtype=bool) if groups is None else draws[:, None] == draws

    def first_hits(points):
        return labels[np.where(hidden, np.inf, cdist(points, points)).argmin(1)] == labels

    gains = (1.0 * first_hits(x[:, :4]) - first_hits(x)).reshape(20, 6).mean(1)
    result = compare(x, labels, groups=groups, metric=HALF)
    expected = gains.mean(), *ttest_1samp(gains, 0).confidence_interval()
    assert result.gain["recall@1"] == pytest.approx(expected, abs=1e-4)
    assert f"across the 20 {shared}" in str(result)


@pytest.mark.parametrize("form", ["linear", "cosine", "best"])
def test_the_distance_to_beat_is_the_one_that_fit_had_to_beat(form):
    """Cosine distance is the better here. A linear winner of ``"best"`` had to beat it too."""
    metric = fit(*rays(), form=form, steps=6)
    if form == "best":
        linear = fit(*rays(), form="linear", steps=6)
        metric = Metric(linear.mean, linear.components, metric.info)
    result = compare(*rays(seed=1), metric=metric)
    assert result.baseline == metric.info["held_out"]["baseline"]
    assert result.baseline == ("euclidean" if form == "linear" else "cosine")
    scores = result.scores["learned"]["map@r"], result.scores[result.baseline]["map@r"]
    assert result.gain["map@r"].value == pytest.approx(scores[0] - scores[1])


@pytest.mark.parametrize("backend", ["faiss", "torch"])
def test_two_kinds_of_rows_search_each_other(backend):
    (texts, images), labels = two_kinds(600), np.arange(600)
    result = compare(np.r_[texts, images], np.r_[labels, labels], backend=backend)
    ways = [
        evaluate(queries, labels, gallery=items, gallery_labels=labels)["recall@5"]
        for queries, items in ((texts, images), (images, texts))
    ]
    assert result.scores["euclidean"]["recall@5"] == pytest.approx(np.mean(ways))


def test_rows_that_are_marked_as_both_all_search_each_other():
    rows = Dataset(np.vstack(two_kinds()), np.r_[:200, :200], roles=np.full(400, "both"))
    assert compare(rows).scores["euclidean"] == evaluate(rows.signatures, rows.labels)


def test_two_kinds_that_cannot_be_told_apart_draw_a_warning():
    texts, images = two_kinds()
    metric = fit(np.r_[texts[8:], images[8:]], np.r_[:192, :192], steps=1)
    with pytest.warns(UserWarning, match="learned from two kinds of rows"):
        compare(np.r_[texts[:8], images[:8]], np.r_[:8, :8], metric=metric)


def test_known_classes_also_search_the_training_rows(metric):
    result = compare(*TEST, metric=metric, training=Dataset(X, Y))
    assert result.scores == compare(*TEST, metric=metric).scores
    expected = compare(*TEST, metric=metric, gallery=X, gallery_labels=Y)
    assert result.against_training.scores == expected.scores
    assert compare(*TEST, metric=metric, training=Dataset(X, Y + 4)).against_training is None


def test_a_notebook_gets_one_element_whose_styles_stay_inside_it(metric):
    labels = np.where(TEST[1] == 0, HOSTILE, TEST[1].astype(str))
    html = compare(TEST[0], labels, metric=metric)._repr_html_()
    page = Page(html=html)
    assert HOSTILE in page.text
    assert not page.tags & {"html", "head", "meta", "body"}
    selectors = re.findall(r"^ *([^@{}\n]+) \{", html.partition("</style>")[0], re.M)
    assert {part.split()[0] for rule in selectors for part in rule.split(",")} == {".mxl"}


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"metric": "metric.safetensors"}, TypeError, "metric must be a Metric, got str"),
        ({"training": X}, TypeError, "training must be a Dataset"),
        ({"training": Dataset(X[:, :3], Y)}, ValueError, "3 dimensions"),
        ({"rates": [0.1]}, ValueError, "rates need a metric"),
        ({"metric": HALF, "rates": [0.1]}, ValueError, "no thresholds"),
        ({"metric": Metric(torch.zeros(3), None)}, ValueError, "the metric is for 3"),
    ],
)
def test_bad_use_is_named(given, error, message):
    with pytest.raises(error, match=message):
        compare(*TEST, **given)


def test_known_and_new_classes_are_given_apart(tmp_path):
    (x, y), (test, labels) = products(), products(range(10, 40), seed=1)
    fit(x, y, form="hybrid", holdout="none", steps=6).save(tmp_path / "m")
    metric = load(tmp_path / "m")
    result = compare(test, labels, metric=metric)
    distances = cdist(*[metric.transform(test)] * 2) + np.diag(np.full(len(test), np.inf))
    right = labels[distances.argmin(1)] == labels
    for name, kept in {"known": labels < 20, "new": labels >= 20}.items():
        found = result.known_and_new[name].scores["learned"]
        assert (found["queries"], found["recall@1"]) == (
            kept.sum(),
            pytest.approx(right[kept].mean()),
        )
    assert "160 of the queries are of 10 known classes" in repr(result)
    result.save(tmp_path / "report.html")
    assert "320 of the queries are of 20 new classes" in (tmp_path / "report.html").read_text()
    assert compare(*products(seed=1), metric=metric).known_and_new == {}
