"""From photos, `fit` tunes the encoder's last block, and the metric takes that wherever it goes."""

import copy
import json
import pickle
import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import onnxruntime
import pytest
import torch
import transformers
from fastapi.testclient import TestClient
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from references import blobs, cluttered_photos, tiny_tunable
from torchvision import models

from mxl_torch import Index, compare, evaluate, find_duplicates, fit, load
from mxl_torch.data import read, save
from mxl_torch.data.images import datasets
from mxl_torch.data.images.running import Runner
from mxl_torch.metric.fitting.tuning import Tuner
from mxl_torch.serving.app import create_app
from mxl_torch.serving.watching import Watcher

pytestmark = pytest.mark.slow
QUIET = {"progress": False}
UNCHECKED = {"tune": True, "holdout": "none", "progress": False}


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    """Twelve classes to learn from, later photos of sixteen, and the tuned metric."""
    root = tmp_path_factory.mktemp("shop")
    options = {"precision": "float32", "device": "cpu", "progress": False}
    model = tiny_tunable(root / "model", "Siglip")
    train = read(cluttered_photos(root / "train"), encoder=model, **options)
    later = read(cluttered_photos(root / "later", range(16), 6, seed=1), like=train, **options)
    metric = fit(train, device="cpu", **QUIET)
    return SimpleNamespace(root=root, model=model, train=train, later=later, metric=metric)


@pytest.fixture
def encoded(monkeypatch):
    """The size of each batch that meets the frozen network."""
    sizes, run = [], Runner.__call__
    monkeypatch.setattr(
        Runner, "__call__", lambda self, images: sizes.append(len(images)) or run(self, images)
    )
    return sizes


@pytest.fixture
def learned_from(monkeypatch):
    """The rows that each tuning sees."""
    seen, trained, drawn = {}, Tuner._trained, Tuner._drawn

    def noting(tuner, job, part, task):
        own = copy.copy(tuner)
        rows = seen[len(seen), id(part)] = set()
        vars(own)["_drawn"] = lambda some, rng: rows.update(some.tolist()) or drawn(own, some, rng)
        return trained(own, job, part, task)

    monkeypatch.setattr(Tuner, "_trained", noting)
    return seen


def score(metric, rows):
    return evaluate(metric.transform(rows), rows.labels)["map@r"]


def test_known_and_new_classes_gain_and_compare_shows_the_three(shop):
    result, frozen = compare(shop.later, metric=shop.metric), fit(shop.train, tune=False, **QUIET)
    assert "tuning" not in frozen.info
    for part in result.known_and_new.values():
        assert part.scores["learned"]["map@r"] > part.scores["frozen"]["map@r"] + 0.1
    untuned = compare(shop.later, metric=frozen).scores
    assert result.scores["frozen"] == pytest.approx(untuned["learned"])
    assert result.scores["cosine"] == pytest.approx(untuned["cosine"])
    table = str(result).partition("\n%")[2].splitlines()
    assert [line.split()[0] for line in table[2:5]] == ["Cosine", "Frozen", "Tuned"]


def test_the_held_out_figures_hold_for_later_photos(shop):
    claimed = shop.metric.info["tuning"]["held_out"]["known"]["tuned"]["recall@1"]
    known = shop.later.take(np.isin(shop.later.labels, shop.train.labels))
    named = Index.build(shop.train, shop.metric).identify(known).labels
    assert (named == known.labels).mean() == pytest.approx(claimed, abs=0.1)
    [tried] = compare(known, metric=shop.metric, rates=[0.1]).thresholds
    assert tried["achieved"] < 0.2


def test_no_block_learns_from_the_rows_that_check_it(shop, learned_from, monkeypatch):
    from mxl_torch.metric.fitting import pipeline

    splits, split = [], pipeline.split
    monkeypatch.setattr(
        pipeline, "split", lambda *given: splits.append(split(*given)) or splits[-1]
    )
    fit(shop.train, **QUIET)
    by_part = {part: rows for (_, part), rows in learned_from.items()}
    for fold in splits[0].folds:
        asked = {row for one in fold.rankings.values() for row in fold.rows[one.queries]}
        assert asked
        assert not asked & by_part[id(fold.train)]
    assert max(map(len, by_part.values())) == len(shop.train)


def test_each_photo_meets_the_frozen_network_once(shop, encoded):
    train = read(shop.root / "train", encoder=shop.model, **QUIET)
    Index.build(train, fit(train, **UNCHECKED))
    assert len(train) <= sum(encoded) < len(train) + 3  # and the encoder's own test picture


def test_shuffled_labels_show_no_gain(shop):
    labels = np.random.default_rng(0).permutation(shop.train.labels)
    info = fit(shop.train, labels, **QUIET).info
    assert (info["gain"], info["tuning"]["kept"]) == (False, False)


def test_a_tuning_that_costs_new_classes_is_not_kept(shop, monkeypatch):
    """Each block here tells its own classes apart without fail, and scrambles all the others."""
    codes = np.unique(shop.train.labels, return_inverse=True)[1]

    def tuned(tuner, job, parts):
        noise = np.random.default_rng(0).normal(size=job.signatures.shape)
        known = (np.isin(codes, codes[part.rows])[:, None] for part in parts.values())
        rows = (100 * np.where(mask, noise[codes] + noise / 9, noise) for mask in known)
        return [replace(job, signatures=one, tuning="made up") for one in rows]

    monkeypatch.setattr(Tuner, "tuned", tuned)
    facts = fit(shop.train, **QUIET).info["tuning"]
    known = facts["held_out"]["known"]
    assert known["tuned"]["map@r"] > known["frozen"]["map@r"] + 0.2
    assert not facts["kept"]


def test_frozen_signatures_never_pass_through_it(shop, tmp_path):
    index = Index.build(shop.train, shop.metric)
    for use in (
        shop.metric.transform,
        index.search,
        index.add,
        lambda x: Index.build(x, shop.metric),
    ):
        with pytest.raises(ValueError, match=r"tuned the encoder's last block.* like="):
            use(shop.later.signatures)
    with pytest.raises(ValueError, match="needs the images themselves"):
        shop.metric.transform(replace(shop.later, files=None))
    with pytest.raises(ValueError, match="does not give its row's signature"):
        shop.metric.transform(replace(shop.later, signatures=shop.later.signatures[::-1] * 2))


def test_every_way_in_gives_the_same_points(shop, tmp_path):
    expected = shop.metric.transform(tuned := read(shop.root / "later", like=shop.metric, **QUIET))
    assert_allclose(tuned.signatures[:, :32], shop.later.signatures, atol=1e-5)
    shop.metric.save(tmp_path / "metric")
    other = fit(tuned, seed=1, **UNCHECKED)
    for name, rows in {"frozen": shop.later, "tuned": tuned}.items():
        save(rows, tmp_path / f"{name}.npz")
    for metric in (load(tmp_path / "metric"), pickle.loads(pickle.dumps(shop.metric))):
        for rows in (
            shop.later,
            pickle.loads(pickle.dumps(shop.later)),
            tuned.signatures,
            read(tmp_path / "frozen.npz"),
            read(tmp_path / "frozen.npz", like=metric, **QUIET).signatures,
            read(tmp_path / "tuned.npz"),
            read(shop.root / "later", like=other, **QUIET),
        ):
            assert_allclose(metric.transform(rows), expected, atol=2e-3)
    frozen = fit(shop.train, tune=False, **QUIET)
    assert_allclose(frozen.transform(tuned), frozen.transform(shop.later), atol=1e-4)
    assert shop.metric.training_overlap(shop.train) == 1
    assert find_duplicates(shop.later, metric=shop.metric).groups == []


def test_an_index_carries_the_block_for_photos_and_words(shop, tmp_path):
    Index.build(shop.train, shop.metric).save(tmp_path / "index")
    index, points = Index.load(tmp_path / "index"), shop.metric.transform(shop.train)
    gaps = np.linalg.norm(points - shop.metric.transform(shop.later)[0], axis=1)
    assert_allclose(index.search(shop.later.files[0], 3).distances[0], np.sort(gaps)[:3], atol=2e-3)
    first = Index.build(shop.train).search(text="red apple", k=1).ids.item()
    found = index.search(text="red apple", k=2)
    assert found.ids[0, 0] == first
    assert found.ids[0, 1].startswith(first[:3])
    client = TestClient(create_app(Watcher(tmp_path / "index", "faiss", print), None))
    answer = client.post(
        "/identify",
        content=Path(shop.train.files[50]).read_bytes(),
        headers={"content-type": "image/png"},
    )
    assert answer.json()["results"][0]["label"] == shop.train.labels[50]


def test_the_export_goes_from_pixels_to_points(shop, tmp_path):
    shop.metric.to_onnx(tmp_path / "metric.onnx")
    images = [Image.open(file).copy() for file in shop.later.files[:5]]
    pixels = transformers.AutoImageProcessor.from_pretrained(shop.model)(
        images, return_tensors="pt"
    )
    session = onnxruntime.InferenceSession(str(tmp_path / "metric.onnx"))
    [points] = session.run(["points"], {"pixels": pixels["pixel_values"].numpy()})
    assert_allclose(points, shop.metric.transform(shop.later)[:5], atol=2e-3)


def test_a_linear_metric_stays_one_matrix(shop):
    metric = fit(shop.train, form="linear", **UNCHECKED)
    rows = torch.tensor(read(shop.root / "later", like=metric, **QUIET).signatures)
    assert_allclose(metric.to_linear()(rows), metric.transform(rows), atol=1e-3)
    assert score(metric, shop.later) > score(
        fit(shop.train, form="linear", tune=False, **QUIET), shop.later
    )


@pytest.mark.parametrize("kind", ["groups", "gallery", "pairs", "triplets", "tags"])
def test_any_supervision_tunes(shop, kind):
    rows, labels, numbers = shop.train, shop.train.labels, np.arange(len(shop.train))
    pairs = np.c_[numbers, numbers // 12 * 12 + (numbers + 1) % 12]
    rows, given = {
        "groups": (rows, {"groups": numbers // 3}),
        "gallery": (rows.take(numbers % 2 == 0), {"gallery": rows.take(numbers % 2 == 1)}),
        "pairs": (replace(rows, labels=None), {"similar": pairs}),
        "triplets": (
            replace(rows, labels=None),
            {"triplets": np.c_[pairs, (numbers + 12 * (1 + numbers % 11)) % 144]},
        ),
        "tags": (rows, {"labels": [[label, label + "x"] for label in labels]}),
    }[kind]
    metric = fit(rows, **given, **QUIET)
    assert metric.info["tuning"]["kept"]
    assert score(metric, shop.later) > score(fit(rows, **given, tune=False, **QUIET), shop.later)


@pytest.mark.parametrize("labelled", [True, False])
def test_very_many_photos_are_tuned_on_a_sample(shop, monkeypatch, encoded, labelled):
    monkeypatch.setattr(datasets, "HELD_BYTES", 100 * 16 * 32 * 2)
    train = read(shop.root / "train", encoder=shop.model, **QUIET)
    given = {} if labelled else {"similar": np.arange(144).reshape(-1, 2)}
    metric = fit(train if labelled else replace(train, labels=None), **given, **UNCHECKED)
    assert len(train._encoding.held) <= 100
    assert 40 < metric.info["tuning"]["photos"] <= 100
    assert sum(encoded) < len(train) + (3 if labelled else 50)
    assert score(metric, shop.later) > 2 * evaluate(shop.later)["map@r"]


def test_a_checkpoint_keeps_the_trained_blocks(shop, tmp_path, monkeypatch, threads):
    threads(1)
    begun, trained = [], Tuner._trained

    def stopping(*given):
        begun.append(None)
        if len(begun) == 3:
            raise KeyboardInterrupt
        return trained(*given)

    monkeypatch.setattr(Tuner, "_trained", stopping)
    options = {"checkpoint": tmp_path / "checkpoint", "checkpoint_every": 0, "steps": 3, **QUIET}
    with pytest.raises(KeyboardInterrupt):
        fit(shop.train, **options)
    resumed = fit(shop.train, **options)
    assert len(begun) == 3 + 3  # of five blocks, two were saved
    whole = fit(shop.train, steps=3, **QUIET)
    assert_array_equal(resumed.transform(shop.later), whole.transform(shop.later))


def test_a_convolutional_network_is_tuned(shop, tmp_path):
    torch.manual_seed(0)
    network = models.shufflenet_v2_x0_5()
    for _ in range(30):  # for its normalisations' statistics
        network(torch.randn(2, 3, 64, 64))
    torch.save(network.state_dict(), tmp_path / "weights.pt")
    folder = cluttered_photos(tmp_path / "few", range(3), 4)
    rows = read(folder, encoder="shufflenet_v2_x0_5", weights=tmp_path / "weights.pt", **QUIET)
    halves = np.split(read(folder, like=fit(rows, **UNCHECKED), **QUIET).signatures, 2, 1)
    frozen, tuned = (compare(half, rows.labels).scores["cosine"]["map@r"] for half in halves)
    assert tuned > frozen + 0.3


def test_what_cannot_be_tuned_is_said_or_refused(shop, tmp_path):
    gone = read(shutil.copytree(shop.root / "train", tmp_path / "gone"), like=shop.train, **QUIET)
    save(gone, tmp_path / "gone.npz")
    shutil.rmtree(tmp_path / "gone")
    torch.save(models.squeezenet1_1().state_dict(), tmp_path / "weights.pt")
    few = cluttered_photos(tmp_path / "few", range(2), 3)
    for rows, cause in [
        (read(few, encoder="pixels", **QUIET), "only a model from Hugging Face"),
        (read(few, encoder=torch.nn.Flatten(), image_size=4, **QUIET), "only a model from"),
        (
            read(few, encoder="squeezenet1_1", weights=tmp_path / "weights.pt", **QUIET),
            "no last block",
        ),
        (read(tmp_path / "gone.npz"), "no such image"),
    ]:
        said = fit(rows, **QUIET).info["tuning"]["cause"]
        assert cause in said
        assert tmp_path.name not in said
        with pytest.raises(ValueError, match=f"tune=True, but .*{cause}"):
            fit(rows, tune=True, **QUIET)
    with pytest.raises(ValueError, match="only a Dataset of photos"):
        fit(*blobs(), tune=True, **QUIET)
    assert not fit(shop.train, holdout="none", **QUIET).info["tuning"]["kept"]


def test_the_commands_need_no_flag_but_the_metric(shop, mxl, encoded):
    for name in ("train", "later"):
        shutil.copytree(shop.root / name, name)
    said = mxl(f"fit train --encoder {shop.model} --report report.html")
    assert "last block was tuned on 144 photos" in said.stderr
    assert ">Tuned</th>" in Path("report.html").read_text("utf-8")
    mxl("index train -m metric.safetensors")
    mxl("transform train -m metric.safetensors -o points.npy")
    assert sum(encoded) < 144 + 6  # the cache has the tokens
    scores = json.loads(mxl("eval later -m metric.safetensors --json").stdout)
    assert scores["learned"]["map@r"] == pytest.approx(score(shop.metric, shop.later), abs=0.02)
    answers = json.loads(mxl("identify index.safetensors later --json").stdout)["results"]
    named = [one["query"].startswith(one["candidates"][0]["label"]) for one in answers[:72]]
    assert np.mean(named) > 0.8
    assert "pixels" in mxl("export metric.safetensors").stdout
    assert "tuning" not in json.loads(
        mxl(f"fit train --encoder {shop.model} --no-tune --json").stdout
    )
