"""A `Dataset` brings what it knows to every call, and an index takes images."""

import pickle
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from fits import TEST, X, Y, fit
from PIL import ExifTags, Image
from scipy.spatial.distance import cdist

from mxl_torch import Index, compare, evaluate, find_duplicates
from mxl_torch.data import Dataset, read

GROUPS = np.arange(120) % 10


def test_fit_and_evaluate_use_its_labels_groups_and_source():
    source = {"encoder": {"name": "resnet50"}}
    rows = Dataset(X, Y.astype(str), groups=GROUPS.astype(str), source=source)
    metric = fit(rows, steps=6)
    assert "images" in metric.info.pop("tuning")["cause"]
    assert (metric.info, metric.source) == (fit(X, Y, groups=GROUPS, steps=6).info, source)
    np.testing.assert_array_equal(metric.transform(rows), metric.transform(X))
    assert evaluate(rows) == evaluate(X, Y, groups=GROUPS)
    assert evaluate(rows, Y % 2) == evaluate(X, Y % 2, groups=GROUPS)
    expected = evaluate(*TEST, gallery=X, gallery_labels=Y)
    assert evaluate(Dataset(*TEST), gallery=rows) == expected


def test_pairs_add_to_its_labels():
    pairs = np.c_[:119, 1:120][Y[1:] == Y[:-1]]
    info = fit(Dataset(X, Y), similar=pairs, steps=1).info
    assert (info["classes"], info["marks"]) == (4, len(pairs))
    assert info == fit(X, Y, similar=pairs, steps=1).info


def test_its_rows_without_a_label_are_left_out_with_their_groups():
    rows = Dataset(X, np.where(GROUPS == 0, "", Y.astype(str)))
    with pytest.warns(UserWarning, match="12 rows have no class"):
        found = evaluate(rows, groups=GROUPS)
    assert found == evaluate(X[GROUPS > 0], Y[GROUPS > 0], groups=GROUPS[GROUPS > 0])
    with pytest.warns(UserWarning, match="12 rows have no class"):
        assert fit(rows, groups=GROUPS, steps=1).info["rows"] == 108


def test_its_roles_say_who_searches():
    asking = GROUPS < 3
    rows = Dataset(X, roles=np.where(asking, "query", "gallery"))
    expected = evaluate(X[asking], Y[asking], gallery=X[~asking], gallery_labels=Y[~asking])
    assert evaluate(rows, Y) == evaluate(replace(rows, labels=Y)) == expected


CALLS = [
    lambda known, metric, rows: metric.transform(rows).round(3).tolist(),
    lambda known, metric, rows: evaluate(known, gallery=rows),
    lambda known, metric, rows: compare(rows, metric=metric).scores,
    lambda known, metric, rows: find_duplicates(rows, None, metric, max_distance=1).groups,
    lambda known, metric, rows: Index.build(rows, metric).search(X).rows.tolist(),
    lambda known, metric, rows: Index.build(known).search(rows).rows.tolist(),
    lambda known, metric, rows: fit(known, gallery=rows, steps=1).info,
]


@pytest.mark.parametrize("call", CALLS)
def test_columns_are_matched_by_name(tmp_path, call):
    for name, (x, y), order in [("a", (X, Y), 1), ("b", TEST, 1), ("c", TEST, -1)]:
        table = pd.DataFrame(x).add_prefix("f").assign(label=y)
        table.iloc[:, ::order].to_parquet(tmp_path / f"{name}.parquet")
    known, ordered, turned = (read(tmp_path / f"{name}.parquet") for name in "abc")
    metric = fit(known, steps=1)
    assert call(known, metric, turned) == call(known, metric, ordered)


@pytest.mark.parametrize("call", CALLS)
def test_another_encoder_is_refused(call):
    known = Dataset(X, Y, source={"encoder": {"name": "resnet18"}})
    rows = Dataset(*TEST, source={"encoder": {"name": "resnet34"}})
    with pytest.raises(ValueError, match=r"resnet34, but must match .*resnet18"):
        call(known, fit(known, steps=1, holdout="none"), rows)


@pytest.fixture
def index(photos):
    rows = read(photos, image_size=6)
    return Index.build(rows, fit(rows, steps=6))


def test_an_index_keeps_its_ids_and_labels_and_adds_more(index, photos):
    assert (index.ids[13], index.labels[13]) == ("dog/01.png", "dog")
    index.add(replace(read(photos / "eel/00.png", like=index), ids=["new"], labels=["fish"]))
    assert (index.ids[-1], index.labels[-1]) == ("new", "fish")


def test_a_photo_is_found_in_any_form(index, photos):
    path = photos / "dog/03.png"
    with Image.open(path) as image:
        expected = index.search(read(path, like=index).signatures, 3)
        exif = Image.Exif()
        exif[ExifTags.Base.Orientation] = 3
        image.rotate(180).convert("RGBA").save(photos / "turned.png", exif=exif)
        with Image.open(photos / "turned.png") as turned:
            forms = [path, str(path), [path], np.array([str(path)]), image, [image], turned]
            for query in [*forms, read(path, like=index), Dataset.of_images([path])]:
                found = index.search(query, 3)
                assert found.ids.tolist() == expected.ids.tolist()
                np.testing.assert_allclose(found.distances, expected.distances, atol=1e-3)
            assert ExifTags.Base.Orientation in turned.getexif()
        assert index.search([image, photos / "cat/00.png"], 1).labels.tolist() == [["dog"], ["cat"]]
    assert index.search(photos / "eel", 1).labels.tolist() == [["eel"]] * 12
    assert pickle.loads(pickle.dumps(index)).search(path, 3).ids.tolist() == expected.ids.tolist()


def test_images_that_cannot_be_encoded_are_refused(index, photos):
    with pytest.raises(ValueError, match=r"absent\.png: no such image"):
        index.search(photos / "absent.png")
    for query in (photos / "cat/00.png", photos / "cat"):
        with pytest.raises(ValueError, match="records no encoder"):
            Index.build(np.eye(3072)[:3]).search(query)
    source = {"encoder": {"name": "this:s", "custom": True, "size": 4}}
    with pytest.raises(ValueError, match="an encoder of your own"):
        Index.build(X, source=source).search(photos / "cat/00.png")
    assert "this" not in sys.modules


def test_a_search_leaves_out_what_is_beyond_a_distance():
    distances = np.sort(cdist(TEST[0], X), 1)[:, :5]
    found = Index.build(X, labels=Y).search(TEST[0], 5, max_distance=np.median(distances))
    far = distances > np.median(distances)
    np.testing.assert_allclose(found.distances, np.where(far, np.inf, distances), rtol=1e-5)
    assert ((found.rows == -1) == far).all()
    assert {*found.ids[far], *found.labels[far]} == {""}
    with pytest.raises(ValueError, match="max_distance must be"):
        Index.build(X).search(X, max_distance=np.nan)
