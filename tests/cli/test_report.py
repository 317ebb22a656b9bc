import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from pages import HOSTILE, Page
from PIL import Image
from references import blobs, products, two_kinds
from scipy.spatial.distance import cdist

from mxl_torch import compare, load
from mxl_torch.comparison.examples import chosen_queries
from mxl_torch.comparison.scored import Scored


def test_the_page_is_self_contained_and_keeps_names_as_text(mxl, photos):
    (photos / "cat").rename(photos / HOSTILE)
    mxl("embed photos -o photos.npz --image-size 6")
    mxl("fit photos.npz")
    scores = json.loads(mxl("eval photos.npz -m metric.safetensors --report r.html --json").stdout)
    page = Page("r.html")
    assert HOSTILE in page.text
    assert f"{100 * scores['cosine']['map@r']:.1f}" in page.text
    assert any("trained on these rows" in text for text in page.text)
    assert {source.partition(";")[0] for source in page.sources} == {
        "data:image/jpeg",
        "data:image/svg+xml",
    }


def test_a_page_needs_neither_pictures_nor_a_metric(mxl, arrays):
    mxl("eval test.npz --gallery train.npz --report r.html")
    assert "Sample queries" in Page("r.html").text


def test_the_pages_of_a_search_and_of_duplicates_show_pictures_and_keep_names(mxl, photos):
    shutil.copy(photos / "cat/00.png", photos / "dog" / f"{HOSTILE}.png")
    mxl("index photos/cat")
    mxl("index photos/dog/00.png --add")
    mxl("index --remove 01.png")
    mxl("search index.safetensors photos/eel/00.png -k 99 --report s.html")
    assert len(Page("s.html").sources) == 1 + 12
    mxl("duplicates photos --max-distance 0 --report d.html")
    page = Page("d.html")
    assert f"dog/{HOSTILE}.png" in page.text
    assert {source.partition(";")[0] for source in page.sources} == {"data:image/jpeg"}


def test_the_sample_queries_are_typical_gains_and_losses():
    gains = np.array([0.9, -0.5, 0.1, 0, 0.3, -0.1, 0.2, 0.4, -0.2])
    scores = {"euclidean": 0 * gains, "learned": gains}
    comparison = SimpleNamespace(
        headline="map@r",
        baseline="euclidean",
        challenger="learned",
        named=[],
        by_query={name: SimpleNamespace(columns={"map@r": own}) for name, own in scores.items()},
    )
    chosen, how = chosen_queries(comparison)
    assert gains[[*chosen]].tolist() == [0.3, 0.4, 0.2, -0.2, -0.5]
    assert "rose for 5 of the 9 queries, and fell for 3" in how


def proved(mxl, monkeypatch, line):
    """What `fit --report` printed, the search that it scored, and the metric that it scored."""
    seen, of = [], Scored.of
    monkeypatch.setattr(Scored, "of", lambda *a, **k: seen.append(a[0]["learned"]) or of(*a, **k))
    result = json.loads(mxl(f"fit {line} --set steps=8 --report r.html --json").stdout)
    assert f"{100 * result['scores']['learned']['recall@1']:.1f}" in Page("r.html").text
    return result, seen[0].search, seen[0].metric


@pytest.mark.parametrize("holdout", ["auto", "none"])
def test_a_report_changes_nothing_in_the_saved_metric(mxl, holdout):
    np.savez("x", **dict(zip(["signatures", "labels"], products(), strict=True)))
    for name, more in (("with", "--report r.html"), ("without", "")):
        mxl(f"fit x.npz --holdout {holdout} --set steps=6 -o {name} {more}")
    ours, expected = load("with"), load("without")
    assert ours.info == expected.info
    np.testing.assert_array_equal(ours.transform(products()[0]), expected.transform(products()[0]))


def test_the_report_scores_the_deployed_search_with_a_metric_that_has_not_seen_it(mxl, monkeypatch):
    """Rows that a hybrid metric has learned find their own class every time."""
    rows, labels = products(range(40))
    np.savez("x", signatures=np.r_[rows, rows], labels=np.r_[labels, labels])
    result, search, metric = proved(mxl, monkeypatch, "x.npz")
    assert len(np.unique(search.gallery.signatures, axis=0)) == len(search.gallery) < len(rows)
    assert len(np.unique(search.gallery.labels)) == 40
    held = result["held_out"]["learned"]["map@r"]
    assert result["scores"]["learned"]["map@r"] == pytest.approx(held, abs=0.08)
    seen = compare(search.queries, gallery=search.gallery, metric=metric).known_and_new
    assert seen["new"].scores["learned"]["queries"] == 160


def test_fit_reports_on_a_test_split_and_then_learns_from_all_the_rest(mxl, monkeypatch):
    rows, labels = blobs()
    np.savez("x", signatures=rows, labels=labels, splits=["train", "train", "dev"] * 40)
    result, search, _ = proved(mxl, monkeypatch, "x.npz")
    assert (result["rows"], len(search.queries)) == (80, 40)
    assert result["scores"]["learned"]["queries"] == 40


def test_fit_reports_on_queries_that_it_held_out(mxl, monkeypatch):
    queries, items = two_kinds(200)
    np.savez("q", signatures=np.r_[queries, -queries], splits=["train"] * 200 + ["test"] * 200)
    np.save("g", items[::-1])
    Path("qrels").write_text("".join(f"{row} 0 {199 - row} 1\n" for row in range(200)))
    result, search, metric = proved(mxl, monkeypatch, "q.npz --gallery g.npy --relevant qrels")
    scored = search.queries.signatures
    hits = cdist(*map(metric.transform, (scored, items))).argmin(1) == cdist(
        scored, queries
    ).argmin(1)
    assert result["scores"]["learned"]["recall@1"] == hits.mean() > 0.2


@pytest.mark.parametrize("classes", [60, 300])
def test_fit_reports_one_kinds_search_of_the_other(mxl, classes):
    np.savez("x", signatures=np.vstack(two_kinds(classes)), labels=np.r_[:classes, :classes])
    said = mxl("fit x.npz --set steps=6 --report r.html -q").stdout
    assert f"Scored on {classes // 4} held-out queries, which search the other kind" in said
    assert f"a gallery of {classes} items" in "".join(Page("r.html").text)


@pytest.mark.parametrize("line", ["fit x.npz --set steps=6", "eval x.npz"])
@pytest.mark.parametrize("known", [True, False])
def test_test_rows_of_known_classes_also_search_the_training_rows(mxl, line, known):
    """The test rows of a class are from one shoot, so they find each other too easily."""
    (train, labels), rng = blobs(), np.random.default_rng(1)
    test = rng.normal(0, 5, (4, 8))[labels] + rng.normal(0, 0.5, train.shape)
    splits = np.repeat(["train", "test"], 120)
    np.savez(
        "x",
        signatures=np.r_[train, test],
        labels=np.r_[labels, labels + 4 * (not known)],
        splits=splits,
    )
    said, text = mxl(f"{line} --report r.html").stdout, Page("r.html").text
    assert ("The queries among themselves" in text) == ("training rows" in said) == known
    if known:
        first_hit = np.mean(labels[cdist(test, train).argmin(1)] == labels)
        assert first_hit < 0.7
        assert f"{100 * first_hit:.1f}" in text[: text.index("Details")]


def test_the_details_name_the_encoder_and_count_the_classes(mxl, photos):
    mxl("fit photos --image-size 6 --set steps=6 --report r.html")
    text = Page("r.html").text
    top = text[text.index("Details") :]
    assert "raw pixels, 6 by 6 (108 dimensions)" in top
    assert "3 classes among the queries; the metric was learned from 3" in top


def test_fit_reports_on_a_labelled_gallery(mxl):
    queries, items = two_kinds()
    np.savez("q", signatures=queries, labels=np.arange(200))
    np.save("g", items[::-1])
    np.save("names", np.arange(200)[::-1])
    line = "fit q.npz --gallery g.npy --gallery-labels names.npy --set steps=8 --report r.html"
    result = json.loads(mxl(f"{line} --json").stdout)
    assert (result["queries"], result["scores"]["learned"]["queries"]) == (200, 50)
    assert result["scores"]["learned"]["recall@1"] > result["scores"]["euclidean"]["recall@1"] + 0.1


def test_the_page_of_duplicates_keeps_the_largest_copy(mxl, photos):
    for number, file in enumerate(sorted(photos.glob("*/*.png"))):  # unlike each other
        noise = np.random.default_rng(number).integers(256, size=(12, 12, 3), dtype=np.uint8)
        Image.fromarray(noise).save(file)
    for name, side in (("aa", 64), ("zz", 128)):
        Image.radial_gradient("L").resize((side, side)).save(photos / f"cat/{name}.png")
    mxl("duplicates photos --report d.html")
    text = [cell for cell in Page("d.html").text if cell.strip()]
    assert text[text.index("cat/zz.png") - 2] == "Keep this one"
