import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from PIL import Image
from references import tiny_tokenizer, tiny_two_towers
from scipy.spatial.distance import cdist

from mxl_torch import Index, fit
from mxl_torch.data import read

pytestmark = pytest.mark.slow
TEXTS = ["a green apple", "dog", "red cat " * 9]


@pytest.fixture
def encoded(photos, tmp_path):
    """The photos' dataset, and the cosine distance of each of `TEXTS` to each photo."""
    model, rng = tiny_two_towers(tmp_path / "model"), np.random.default_rng(0)
    for file in photos.rglob("*.png"):
        Image.fromarray(rng.integers(256, size=(2, 2, 3), dtype=np.uint8)).save(file)
    options = {"padding": "max_length", "max_length": 6, "truncation": True}
    with torch.no_grad():
        tokens = tiny_tokenizer()(TEXTS, **options, return_tensors="pt")
        texts = model.get_text_features(**tokens).pooler_output
    dataset = read(photos, encoder=tmp_path / "model", progress=False)
    return dataset, cdist(texts, dataset.signatures, "cosine")


@pytest.mark.parametrize("factory", ["Flat", "HNSW8"])
def test_without_a_metric_words_rank_by_cosine_distance(encoded, factory, tmp_path):
    (dataset, cosines), early = encoded, np.arange(36) < 20
    dataset = replace(dataset, labels=None)
    index = Index.build(dataset.take(early), factory=factory)
    index.add(dataset.take(~early))
    index.remove(dataset.ids[:3])
    index.save(tmp_path / "index")
    found = Index.load(tmp_path / "index").search(text=TEXTS, k=5)
    assert_allclose(found.distances**2 / 2, np.sort(cosines[:, 3:])[:, :5], atol=1e-3)
    assert_allclose(
        found.distances**2 / 2, np.take_along_axis(cosines[:, 3:], found.rows, 1), atol=1e-3
    )


def test_a_metric_ranks_from_the_item_that_the_words_fit_best(encoded):
    dataset, cosines = encoded
    index = Index.build(
        dataset, fit(dataset, form="cosine", holdout="none", steps=5, progress=False), labels=""
    )
    found = index.search(text=TEXTS, k=3)
    assert found.rows[:, 0].tolist() == cosines.argmin(1).tolist()
    assert (found.rows == index.search(dataset.signatures[cosines.argmin(1)], 3).rows).all()
    assert_allclose(found.distances**2 / 2, np.take_along_axis(cosines, found.rows, 1), atol=1e-3)


def test_names_come_before_what_only_looks_like_the_words(encoded):
    found = Index.build(encoded[0]).search(text="EEL", k=14)
    assert (found.labels[0] == "eel").tolist() == [True] * 12 + [False] * 2


def test_any_index_is_searched_by_its_labels_and_ids():
    labels, ids = ["Red-Äpple-Juice", "red apple", "pear"], ["a/1.jpg", "a/2.jpg", "b/apple.jpg"]
    found = Index.build(np.eye(3), ids=ids, labels=labels).search(
        text=["Red  Apple", "apple", "2.jpg"]
    )
    assert found.rows.tolist() == [[1, 0, -1], [2, 0, 1], [1, -1, -1]]
    assert np.isnan(found.distances[1]).all()


def test_the_command_searches_by_words(mxl, encoded):
    mxl("index photos --encoder model --label pet -o index")
    [result] = json.loads(mxl("search index --text dog -k 1 --json --report a.html").stdout)[
        "results"
    ]
    assert (result["query"], result["neighbours"][0]["id"]) == (
        "dog",
        encoded[0].ids[encoded[1][1].argmin()],
    )
    assert "cosine" in Path("a.html").read_text()
    Path("model/tokenizer.json").unlink()
    assert "has no tokenizer" in mxl("search index --text dog", fails=True).stderr


def test_what_it_refuses(photos):
    index = Index.build(read(photos, progress=False))
    with pytest.raises(ValueError, match="by other words: its encoder is raw pixels"):
        index.search(text="cow")
    with pytest.raises(ValueError, match="half of a character"):
        index.search(text="cat \ud83d")
    for text in ("", " ", [], ["cat", 1], 5):
        with pytest.raises(ValueError, match="text must be some words"):
            index.search(text=text)
    for arguments in ({}, {"queries": photos, "text": "cat"}):
        with pytest.raises(ValueError, match="either queries or text"):
            index.search(**arguments)


def test_siglip_reads_capitals_as_lower_case(photos, tmp_path):
    tiny_two_towers(tmp_path / "model")  # whose tokenizer knows only lower case
    index = Index.build(read(photos, encoder=tmp_path / "model", progress=False))
    lower, upper, other = index.search(text=["green apple", "Green APPLE", "cat"], k=3).distances
    assert lower.tolist() == upper.tolist() != other.tolist()


def test_an_index_loads_its_encoder_once_for_folders(photos, tmp_path):
    tiny_two_towers(tmp_path / "model")
    index = Index.build(read(photos, encoder=tmp_path / "model", progress=False))
    first = index.search(photos / "cat", 1).ids
    shutil.rmtree(tmp_path / "model")
    assert index.search(photos / "cat", 1).ids.tolist() == first.tolist()
