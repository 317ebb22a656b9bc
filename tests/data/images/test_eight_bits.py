"""Products in 8 bits, against a slow rounding and against a plain loop."""

import gc

import numpy as np
import pytest
import torch
import transformers
from numpy.testing import assert_allclose
from PIL import Image
from references import cluttered_photos, tiny_tunable
from torch import nn
from torchvision import models

from mxl_torch import Index, fit
from mxl_torch.data import read
from mxl_torch.data.images import precision
from mxl_torch.data.images.eight_bits import EightBits

ON_X86 = torch.backends.cpu.get_cpu_capability().startswith("AVX")


@pytest.mark.parametrize("bias", [True, False])
@torch.no_grad()
def test_a_layer_gives_the_product_of_its_rounded_rows_and_weights(bias):
    torch.manual_seed(0)
    layer, rows = nn.Linear(130, 140, bias), torch.randn(2, 6, 130)
    layer.weight[:2] = 1  # the largest sums that the kernel can meet
    layer.weight[2] = 0
    rows[0, 0], rows[0, 1], rows[0, 2], rows[0, 3] = 0, 3, rows[0, 2] * 1e6, -rows[0, 3].abs()
    step = (rows.amax(2, True).clamp_min(0) - rows.amin(2, True).clamp_max(0)) / 255
    scale = layer.weight.abs().amax(1, True) / 63
    rounded = [
        (x / by).nan_to_num().round() * by for x, by in ((rows, step), (layer.weight, scale))
    ]
    with EightBits():
        nn.Linear(130, 128)(rows)
        found = layer(rows)
    gaps = found - nn.functional.linear(*rounded, layer.bias)
    assert (gaps.abs() <= 0.01 * step + 1e-6).all()
    assert not found.allclose(layer(rows), rtol=1e-3)


@torch.no_grad()
def test_the_first_block_small_layers_and_weights_that_are_no_parameters_stay_exact():
    first = nn.Sequential(nn.Linear(200, 300), nn.Linear(300, 200))
    small, weight, rows = nn.Linear(200, 8), torch.randn(200, 200), torch.randn(3, 200)
    with EightBits():
        found = first(rows), small(rows), nn.functional.linear(rows, weight), first(rows)
    torch.testing.assert_close(found, (first(rows), small(rows), rows @ weight.T, first(rows)))


@pytest.fixture
def wide(tmp_path):
    """How to read with a transformer that is wide enough, some photos, and a plain loop's rows."""
    folder = tiny_tunable(tmp_path / "model")
    sizes = {"hidden_size": 128, "intermediate_size": 160, "initializer_range": 0.05}
    sizes |= {"num_hidden_layers": 3}
    model = transformers.ViTModel(transformers.ViTConfig.from_pretrained(folder, **sizes)).eval()
    model.save_pretrained(folder)
    photos = cluttered_photos(tmp_path / "photos", range(4), 5)
    images = [Image.open(file).copy() for file in sorted(photos.glob("*/*"))]
    pixels = transformers.AutoImageProcessor.from_pretrained(folder)(images, return_tensors="pt")
    rows = model(**pixels).last_hidden_state[:, 0].detach().numpy()
    return {"encoder": folder, "progress": False}, photos, rows


def errors(found, expected):
    return np.linalg.norm(found - expected, axis=1) / np.linalg.norm(expected, axis=1)


def test_it_is_close_is_recorded_and_is_followed(wide, tmp_path, threads):
    options, photos, expected = wide
    threads(3)
    rounded = read(photos, **options, precision="int8")
    assert errors(rounded.signatures, expected).min() > 1e-3
    assert errors(rounded.signatures, expected).max() < 0.05
    Index.build(rounded).save(tmp_path / "index")
    gc.collect()
    index = Index.load(tmp_path / "index")
    assert index.source["encoder"]["precision"] == "int8"
    assert_allclose(index.encode(rounded.files[3]).signatures[0], rounded.signatures[3], atol=1e-3)
    exact = read(photos, like=index, precision="float32", progress=False)
    assert errors(exact.signatures, expected).max() < 1e-5


def test_a_block_is_tuned_on_the_rounded_tokens_and_queries_meet_it(wide):
    options, photos, _ = wide
    data = read(photos, **options, precision="int8")
    index = Index.build(data, fit(data, tune=True, holdout="none", steps=2, progress=False))
    found = index.search(data.files.tolist(), 1)
    assert found.ids[:, 0].tolist() == data.ids.tolist()
    assert found.distances.max() < 0.01


@pytest.mark.defaults
def test_it_is_the_default_for_a_transformer_that_bears_it(wide, monkeypatch):
    options, photos, _ = wide
    monkeypatch.setattr(precision, "has_bfloat16", lambda _: False)
    assert ("precision" in read(photos, **options).source["encoder"]) == ON_X86
    monkeypatch.setattr(precision, "MOST_ROUNDING", 1e-4)
    assert "precision" not in read(photos, **options).source["encoder"]


def test_a_convolutional_network_does_without_and_says_so(photos, tmp_path):
    torch.save(models.squeezenet1_1().state_dict(), weights := tmp_path / "weights.pth")
    with pytest.warns(UserWarning, match="int8 is not used: it is for a library's transformer"):
        found = read(
            photos / "cat/00.png", encoder="squeezenet1_1", weights=weights, precision="int8"
        )
    assert "precision" not in found.source["encoder"]
