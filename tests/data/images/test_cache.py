"""A cache gives what the encoder would give, and spares it every image that it has seen."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal
from PIL import Image
from torch import nn

from mxl_torch.data import read
from mxl_torch.data.images import embedding


@pytest.fixture
def decoded(monkeypatch):
    """The files that were opened for the encoder."""
    files, load = [], embedding.load_image
    monkeypatch.setattr(embedding, "load_image", lambda f, *a: files.append(f) or load(f, *a))
    return files


@pytest.fixture
def cached(tmp_path):
    def signatures(path, **options):
        return read(path, cache=tmp_path / "a/cache", progress=False, **options).signatures

    return signatures


def plain(path, **options):
    return read(path, progress=False, **options).signatures


def test_only_added_and_changed_images_are_encoded_again(photos, cached, decoded):
    Image.new("RGB", (8, 8), "red").save(changed := photos / "dog/03.bmp")
    cached(photos)
    before = changed.stat()
    Image.new("RGB", (8, 8), "blue").save(changed)
    os.utime(changed, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert changed.stat().st_size == before.st_size
    Image.new("RGB", (8, 8), "green").save(photos / "cat/0.png")
    (photos / "eel/00.png").unlink()
    moved = photos.rename(photos.with_name("moved"))
    decoded.clear()
    found = cached(moved)
    assert sorted(decoded) == [str(moved / "cat/0.png"), str(moved / "dog/03.bmp")]
    assert_array_equal(found, plain(moved))


def test_an_interrupted_run_keeps_what_it_finished(photos, cached, decoded):
    def encoder(batch):
        if len(batch) == 4 and failing:  # the second batch
            raise KeyboardInterrupt
        return batch

    failing = True
    with pytest.raises(KeyboardInterrupt):
        cached(photos, encoder=encoder, image_size=32)
    failing = False
    decoded.clear()
    found = cached(photos, encoder=encoder, image_size=32)
    assert 0 < len(decoded) <= 4
    assert_array_equal(found, plain(photos))


def test_a_changed_encoder_is_not_served(photos, cached):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Flatten(), nn.Linear(48, 3))
    order = [0, 1, 2]

    def encoder(batch):
        return network(batch[:, order])

    def check(**options):
        options = {"encoder": encoder, "image_size": 4} | options
        assert_array_equal(cached(photos, **options), plain(photos, **options))

    photos.joinpath("cat/00.png").unlink()
    Image.new("RGB", (8, 8), "red").save(photos / "cat/00.png")
    check()
    order.reverse()  # which no grey picture shows
    check()
    with torch.no_grad():
        network[1].bias += 1
    check()
    check(encoder="pixels")
    check(encoder="pixels", image_size=5)


# Each number matters only for an image of 9 x 9 pixels, which none of the cache's own pictures is.
OWN_CODE = {
    "own_encoder": """
import torch
from functools import cached_property
from types import SimpleNamespace
import own_helpers

CONSTANT, CALLS = 10, 0

class Settings:
    __slots__ = ("values",)

    def __getattr__(self, name):
        return {"rare": 17}[name]

settings = Settings()

class Base(torch.nn.Module):
    INHERITED = 18

    @cached_property
    def inherited(self):
        from own_lazy import late
        return [11 for _ in "a"][0] + settings.rare + late() + self.INHERITED

class Network(Base):
    def __init__(self, argument):
        super().__init__()
        self.argument, self.held = argument, SimpleNamespace(add=own_helpers.add)

    @torch.no_grad()
    def preprocess(self, image, default=13):
        total = CONSTANT + self.inherited + self.argument + self.held.add(12) + default + 14
        return torch.tensor([1.0, total * (image.size == (9, 9) and image.mode in {"RGB", "L"})])

    def forward(self, batch):
        global CALLS
        CALLS += 1
        return batch

def build():
    return Network(15)
""",
    "own_helpers": "def add(number):\n    return number + 16\n",
    "own_lazy": "def late():\n    return 19\n",
}


@pytest.fixture
def own_code(tmp_path, monkeypatch):
    """Writes that code with a change, as if for a new process."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)
    Image.new("RGB", (9, 9)).save(tmp_path / "odd.png")

    def written(old="", new=""):
        for name, text in OWN_CODE.items():
            (tmp_path / f"{name}.py").write_text(text.replace(old, new))
            sys.modules.pop(name, None)
        return f"{tmp_path}/own_encoder.py:build"

    yield written
    written()


@pytest.mark.parametrize("number", range(10, 20))
def test_changed_code_is_not_served_even_if_few_images_show_it(own_code, cached, tmp_path, number):
    total = sum(range(10, 20))
    assert cached(tmp_path / "odd.png", encoder=own_code()).tolist() == [[1, total]]
    changed = own_code(str(number), str(number + 100))
    assert cached(tmp_path / "odd.png", encoder=changed).tolist() == [[1, total + 100]]


def test_the_same_code_is_served_in_another_process_and_with_comments(
    own_code, cached, decoded, tmp_path
):
    image, cache = tmp_path / "odd.png", tmp_path / "a/cache"
    line = ["embed", image, "--encoder", own_code(), "--cache", cache, "-o", tmp_path / "out.npz"]
    subprocess.run([sys.executable, "-Bm", "mxl_torch", *line], check=True, cwd=tmp_path)
    encoder = own_code("class Base", "# A comment\n\nunused = 1\nclass Base")
    for _ in range(2):
        cached(image, encoder=encoder)
    assert not decoded


def test_a_file_that_changes_while_it_is_read_is_not_kept(photos, cached, monkeypatch):
    image, other, load = photos / "cat/00.png", photos / "eel/00.png", embedding.load_image
    original = image.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(embedding, "load_image", lambda f, *a: load(shutil.copy(other, f), *a))
        cached(image)
    image.write_bytes(original)
    assert_array_equal(cached(image), plain(image))


def test_warnings_and_faults_are_the_same_from_the_cache(photos, cached):
    Image.new("RGBA", (8, 8), (255, 255, 255, 0)).save(photos / "cat/blank.png")
    (photos / "cat/bad.png").write_text("no image")
    for _ in range(2):
        with pytest.warns(UserWarning, match="skipped 1|blank.png") as caught:
            assert len(cached(photos, skip_damaged=True)) == 37
        assert len(caught) == 2
    with pytest.raises(ValueError, match=r"bad\.png: damaged"):
        cached(photos)


def test_a_damaged_cache_is_mended(photos, cached, tmp_path):
    expected = cached(photos)
    [file] = (tmp_path / "a/cache").iterdir()
    file.write_bytes(file.read_bytes()[:-1] + b"\7")
    with pytest.warns(UserWarning, match="damaged.* encoded again"):
        assert_array_equal(cached(photos), expected)
    assert_array_equal(cached(photos), expected)


def test_a_cache_may_lie_among_the_images_but_is_no_file(photos):
    for _ in range(2):
        dataset = read(photos, cache=photos / "cache", progress=False)
        assert np.unique(dataset.labels).tolist() == ["cat", "dog", "eel"]
    with pytest.raises(NotADirectoryError, match="a cache must be a folder"):
        read(photos, cache=photos / "cat/00.png", progress=False)


def test_commands_share_a_cache(mxl, photos, decoded):
    mxl("embed photos -o a.npz --cache kept")
    mxl("fit photos --set steps=5 --holdout none --cache kept")
    mxl("index photos --metric metric.safetensors --cache kept")
    mxl("duplicates photos --metric metric.safetensors --cache kept")
    assert len(decoded) == len(set(decoded)) == 36
