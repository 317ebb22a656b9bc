import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from mxl_torch import Index
from mxl_torch.data import read, save
from mxl_torch.data.images.decoding import load_image

pytestmark = pytest.mark.filterwarnings("ignore:.*look like photographs")


def write(folder, size=(1900, 1000), suffix="jpg", **options):
    """Smooth pictures with fine noise on top."""
    rng = np.random.default_rng(0)
    for name in ("a", "b"):
        coarse = Image.fromarray(rng.integers(30, 226, (5, 9, 3), np.uint8)).resize(size)
        pixels = np.asarray(coarse) + rng.integers(-20, 21, (size[1], size[0], 1))
        (folder / name).mkdir(parents=True)
        Image.fromarray(pixels.clip(0, 255).astype(np.uint8)).save(
            folder / name / f"0.{suffix}", **options
        )
    return folder


def in_full(folder, side):
    images = (load_image(file) for file in sorted(folder.glob("*/*")))
    small = [image.resize((side, side), Image.Resampling.BILINEAR) for image in images]
    return np.array([np.asarray(own, np.float32).transpose(2, 0, 1).ravel() / 255 for own in small])


@pytest.mark.parametrize("orientation", [1, 6])
def test_large_jpegs_are_decoded_reduced_and_differ_little(tmp_path, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    dataset = read(write(tmp_path, exif=exif), image_size=224, progress=False)
    assert dataset.source["encoder"]["jpeg_side"] == 448
    assert sorted(load_image(tmp_path / "a/0.jpg", 448).size) == [500, 950]
    assert 0 < np.abs(dataset.signatures - in_full(tmp_path, 224)).mean() < 1 / 255


@pytest.mark.parametrize("options", [{"size": (1900, 800)}, {"suffix": "png"}])
def test_other_images_are_read_and_recorded_as_before(tmp_path, options):
    dataset = read(write(tmp_path, **options), progress=False)
    assert dataset.source == {"encoder": {"name": "pixels", "size": 32}}
    assert_array_equal(dataset.signatures, in_full(tmp_path, 32))


def test_queries_are_decoded_as_their_index_recorded(tmp_path):
    reduced = read(write(tmp_path / "photos"), progress=False)
    full, old = in_full(tmp_path / "photos", 32), {"encoder": {"name": "pixels", "size": 32}}
    for signatures, source in [(reduced.signatures, reduced.source), (full, old)]:
        Index.build(signatures, source=source).save(tmp_path / "index")
        queries = read(tmp_path / "photos", like=Index.load(tmp_path / "index"), progress=False)
        assert_array_equal(queries.signatures, signatures)
        assert queries.source == source
    save(reduced, tmp_path / "reduced.npz")
    with pytest.warns(UserWarning, match="decoded at a reduced size"):
        read(tmp_path / "reduced.npz", like=Index.load(tmp_path / "index"))


@pytest.mark.parametrize(
    "shrunk",
    [
        lambda image: image.crop((0, 0, 64, 64)),
        lambda image: image.resize((64, 64), Image.Resampling.NEAREST),
    ],
)
def test_preprocessing_that_sees_single_pixels_gets_them(tmp_path, shrunk):
    network = torch.nn.Flatten()
    network.preprocess = lambda image: torch.tensor(np.array(shrunk(image)), dtype=torch.float32)
    dataset = read(write(tmp_path), encoder=network, progress=False)
    assert "jpeg_side" not in dataset.source["encoder"]
    wanted = network.preprocess(load_image(tmp_path / "a/0.jpg")).ravel()
    assert_allclose(dataset.signatures[0], wanted)
