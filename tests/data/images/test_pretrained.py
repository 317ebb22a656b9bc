"""Real models, by name. These tests alone reach the network, and they skip without it."""

import shutil

import huggingface_hub
import numpy as np
import pytest
import torch
import transformers
from numpy.testing import assert_allclose
from PIL import Image
from sklearn.datasets import load_sample_images

from mxl_torch import Index
from mxl_torch.data import read

pytestmark = [pytest.mark.pretrained, pytest.mark.slow]
PHOTOS = [Image.fromarray(pixels) for pixels in load_sample_images().images]


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "photos").mkdir()
    for number, photo in enumerate(PHOTOS):
        photo.save(tmp_path / f"photos/{number}.png")
    return tmp_path / "photos"


def weights_of(name):
    try:
        return huggingface_hub.hf_hub_download(name, "model.safetensors")
    except Exception as error:
        pytest.skip(f"{name} cannot be fetched: {error}")


@pytest.mark.parametrize("name", ["facebook/dinov2-small", "microsoft/resnet-50"])
def test_a_model_by_its_id_gives_what_its_library_gives(folder, tmp_path, name, monkeypatch):
    weights = weights_of(name)
    model = transformers.AutoModel.from_pretrained(name)
    processor = transformers.AutoImageProcessor.from_pretrained(name)
    with torch.no_grad():
        expected = model(**processor(images=PHOTOS, return_tensors="pt")).pooler_output.flatten(1)
    exact = read(folder, encoder=name, precision="float32", progress=False)
    assert_allclose(exact.signatures, expected, atol=1e-3)
    found = read(folder, encoder=name, progress=False)
    assert torch.cosine_similarity(torch.tensor(found.signatures), expected).min() > 0.99
    record = found.source["encoder"]
    assert (record["name"], record["commit"] in weights, "weights" in record) == (name, True, False)

    Index.build(found).save(tmp_path / "index")
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    index = Index.load(tmp_path / "index")
    assert index.search(PHOTOS[1], 1).ids.item() == "1.png"
    for part in (model, processor):
        part.save_pretrained(tmp_path / "copy")
    again = read(folder, like=index, encoder=tmp_path / "copy", progress=False)
    assert_allclose(again.signatures, found.signatures, atol=1e-4)


def test_published_weights_are_the_same_encoder_as_a_file(folder, tmp_path):
    name = "timm/resnet18.a1_in1k"
    file = shutil.copy(weights_of(name), tmp_path / "mine.safetensors")
    found = read(folder, encoder=name, progress=False)
    again = read(folder, like=found, weights=file, progress=False)
    assert np.array_equal(again.signatures, found.signatures)


def test_words_find_the_photo_that_they_describe(folder):
    weights_of(name := "google/siglip-base-patch16-224")
    index = Index.build(read(folder, encoder=name, progress=False))
    found = index.search(text=["a flower", "a Chinese temple by a lake"], k=1)
    assert found.ids[:, 0].tolist() == ["1.png", "0.png"]
