"""Threads, small batches, channels last and bfloat16, each against a plain loop."""

import gc

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from torch import nn
from torchvision import models

from mxl_torch import Index
from mxl_torch.data import read
from mxl_torch.data.images import precision
from mxl_torch.data.images.models.interface import Encoder
from mxl_torch.data.images.running import evaluating


@pytest.fixture
def resnet(photos, tmp_path):
    """How to read with a random ResNet, and what a plain loop makes of a few photos."""
    for file in photos.glob("*/0[1-9].png"):
        file.unlink()
    torch.manual_seed(0)
    network = models.resnet18().eval()
    torch.save(network.state_dict(), tmp_path / "weights.pth")
    network.fc, prepare = nn.Identity(), models.ResNet18_Weights.DEFAULT.transforms()
    images = [prepare(Image.open(file).copy()) for file in sorted(photos.glob("*/*"))]
    options = {"encoder": "resnet18", "weights": tmp_path / "weights.pth", "progress": False}
    return options, network(torch.stack(images)).detach().numpy()


def errors(found, expected):
    return np.linalg.norm(found - expected, axis=1) / np.linalg.norm(expected, axis=1)


def test_threads_give_the_plain_loops_rows_in_order(photos, resnet, threads):
    options, expected = resnet
    threads(3)
    dataset = read(photos, **options)
    assert torch.get_num_threads() == 3
    assert errors(dataset.signatures, expected).max() < 1e-5
    assert "precision" not in dataset.source["encoder"]


def test_a_model_that_refuses_channels_last_gets_the_usual_layout():
    class Viewing(nn.Module):
        def forward(self, images):
            return images.view(len(images), -1)

    images = torch.rand(2, 3, 4, 4)
    with evaluating(Encoder({"name": "some"}, None, Viewing()), torch.device("cpu")) as run:
        assert_array_equal(run(list(images)), images.flatten(1))


def test_bfloat16_is_close_is_recorded_and_is_followed(photos, resnet, tmp_path, monkeypatch):
    monkeypatch.setattr(precision, "has_bfloat16", lambda _: True)
    (options, expected), cache = resnet, tmp_path / "cache"
    usual = read(photos, **options, cache=cache)
    halved = read(photos, **options, cache=cache, precision="bfloat16")
    assert errors(halved.signatures, expected).min() > 1e-4
    assert errors(halved.signatures, expected).max() < 0.03
    Index.build(halved).save(tmp_path / "index")
    index = Index.load(tmp_path / "index")
    assert index.source["encoder"]["precision"] == "bfloat16"
    assert_array_equal(read(photos, like=index, progress=False).signatures, halved.signatures)
    assert_allclose(index.search(halved.files.tolist(), 1).distances, 0, atol=1e-3)

    # On another machine, which has not loaded the encoder
    del index
    gc.collect()
    monkeypatch.setattr(precision, "has_bfloat16", lambda _: False)
    queries = read(photos, like=Index.load(tmp_path / "index"), progress=False)
    assert_array_equal(queries.signatures, usual.signatures)


@pytest.mark.defaults
@pytest.mark.parametrize("has_it", [True, False])
def test_a_librarys_network_takes_bfloat16_unasked(photos, resnet, monkeypatch, has_it):
    monkeypatch.setattr(precision, "has_bfloat16", lambda _: has_it)
    image = photos / "cat/00.png"
    assert ("precision" in read(image, **resnet[0]).source["encoder"]) == has_it
    usual = read(image, **resnet[0], precision="float32")
    for rows in (usual, read(image, like=usual), read(image, encoder=torch.nn.Flatten())):
        assert "precision" not in rows.source["encoder"]


def test_where_bfloat16_is_not_used_it_says_so_and_is_not_recorded(photos, resnet, monkeypatch):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    monkeypatch.setattr(precision.platform, "machine", lambda: "AMD64")
    for options, cause in [(resnet[0], "no instructions"), ({}, "a precision of its own")]:
        with pytest.warns(UserWarning, match=f"bfloat16 is not used: .*{cause}"):
            dataset = read(photos, **options, precision="bfloat16")
        assert dataset.source == read(photos, **options).source
    with pytest.raises(ValueError, match="must be 'float32', 'bfloat16' or 'int8', got 'half'"):
        read(photos, precision="half")
