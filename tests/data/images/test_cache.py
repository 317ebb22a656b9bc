"""A cache gives what the encoder would give, and spares it every image that it has seen."""

import errno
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
from mxl_torch.data.images import cache, embedding


@pytest.fixture
def encoded(monkeypatch):
    """The images that were new to the cache, and went through the network."""
    files, finish = [], embedding._Job._finish

    def noting(job, waiting, signature):
        files.extend([job.photos[waiting.row].file] * (waiting.image is not None))
        finish(job, waiting, signature)

    monkeypatch.setattr(embedding._Job, "_finish", noting)
    return files


@pytest.fixture
def cached(tmp_path):
    def signatures(path, **options):
        return read(path, cache=tmp_path / "a/cache", progress=False, **options).signatures

    return signatures


def plain(path, **options):
    return read(path, progress=False, **options).signatures


def test_only_added_and_changed_images_are_encoded_again(photos, cached, encoded):
    Image.new("RGB", (8, 8), "red").save(changed := photos / "dog/03.bmp")
    cached(photos)
    before = changed.stat()
    Image.new("RGB", (8, 8), "blue").save(changed)
    os.utime(changed, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert changed.stat().st_size == before.st_size
    Image.new("RGB", (8, 8), "green").save(photos / "cat/0.png")
    (photos / "eel/00.png").unlink()
    moved = photos.rename(photos.with_name("moved"))
    encoded.clear()
    found = cached(moved)
    assert sorted(encoded) == [str(moved / "cat/0.png"), str(moved / "dog/03.bmp")]
    assert_array_equal(found, plain(moved))


def test_an_interrupted_run_keeps_what_it_finished(photos, cached, encoded):
    def encoder(batch):
        if len(batch) == 4 and failing:  # the second batch
            raise KeyboardInterrupt
        return batch

    failing = True
    with pytest.raises(KeyboardInterrupt):
        cached(photos, encoder=encoder, image_size=32)
    failing = False
    encoded.clear()
    found = cached(photos, encoder=encoder, image_size=32)
    assert 0 < len(encoded) <= 4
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


def test_the_same_code_is_served_in_another_process(own_code, cached, encoded, tmp_path):
    image, folder = tmp_path / "odd.png", tmp_path / "a/cache"
    line = ["embed", image, "--encoder", own_code(), "--cache", folder, "-o", tmp_path / "out.npz"]
    subprocess.run([sys.executable, "-Bm", "mxl_torch", *line], check=True, cwd=tmp_path)
    encoder = own_code()
    for _ in range(2):
        cached(image, encoder=encoder)
    assert not encoded


def test_a_file_that_changes_while_it_is_read_is_not_kept(photos, cached, monkeypatch):
    image, other, load = photos / "cat/00.png", photos / "eel/00.png", embedding.load_image
    original = image.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(embedding, "load_image", lambda f, *a: load(shutil.copy(other, f), *a))
        cached(image)
    image.write_bytes(original)
    assert_array_equal(cached(image), plain(image))


def test_a_setting_counts_even_if_no_test_picture_shows_it(photos, cached, encoded):
    class Dimmed(nn.Module):
        def __init__(self, level):
            super().__init__()
            self.level, self.calls = level, 0

        def forward(self, batch):
            self.calls += 1
            return torch.where((batch == 1).all((1, 2, 3))[:, None], self.level, batch.flatten(1))

    Image.new("RGB", (8, 8), "white").save(image := photos / "white.png")
    for level in (0.5, 0.25):
        network = Dimmed(level)
        assert (cached(image, encoder=network, image_size=4) == level).all()
    cached(image, encoder=network, image_size=4)
    assert len(encoded) == 2


def test_a_large_jpeg_does_not_send_the_others_through_again(photos, cached, encoded):
    cached(photos)
    encoded.clear()
    Image.new("RGB", (2000, 1500), "blue").save(camera := photos / "cat/camera.jpg")
    cached(photos)
    assert encoded == [str(camera)]


def test_faults_are_the_same_from_the_cache(photos, cached):
    (photos / "cat/bad.png").write_text("no image")
    for _ in range(2):
        with pytest.warns(UserWarning, match="skipped 1"):
            assert len(cached(photos, skip_damaged=True)) == 36
    with pytest.raises(ValueError, match=r"bad\.png: damaged"):
        cached(photos)


def test_a_damaged_cache_is_mended(photos, cached, tmp_path, encoded):
    expected = cached(photos)
    changed, cut, *_ = (tmp_path / "a/cache").rglob("*.entry")
    changed.write_bytes(changed.read_bytes()[:-1] + b"\7")
    cut.write_bytes(b"")
    encoded.clear()
    for _ in range(2):
        assert_array_equal(cached(photos), expected)
    assert len(encoded) == 2


def test_a_cache_that_cannot_be_written_fails_nothing(photos, cached, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(cache.os, "fdopen", full)
    with pytest.warns(UserWarning, match="cache .* cannot be written .No space") as caught:
        assert_array_equal(cached(photos), plain(photos))
    assert len(caught) == 1


def test_a_full_cache_drops_what_was_used_longest_ago(
    photos, cached, tmp_path, encoded, monkeypatch
):
    monkeypatch.setattr(cache, "MOST_BYTES", 25 * 16384)  # 25 signatures of 12,288 bytes
    for name in ("cat", "dog", "cat", "eel"):
        for path in tmp_path.rglob("*.entry"):
            os.utime(path, (0, path.stat().st_mtime - 100))
        cached(photos / name)
    encoded.clear()
    cached(photos)
    assert len(encoded) == 11
    assert all("dog" in file for file in encoded)
    assert sum(path.stat().st_size for path in tmp_path.rglob("*.entry")) <= cache.MOST_BYTES


def test_a_cache_may_lie_among_the_images_but_is_no_file(photos):
    for _ in range(2):
        dataset = read(photos, cache=photos / "cache", progress=False)
        assert np.unique(dataset.labels).tolist() == ["cat", "dog", "eel"]
    with pytest.raises(NotADirectoryError, match="a cache must be a folder"):
        read(photos, cache=photos / "cat/00.png", progress=False)


def test_the_commands_cache_in_a_private_folder_unless_that_is_declined(mxl, photos, encoded):
    folder = cache.cache_folder(True)
    mxl("embed photos -o a.npz --no-cache")
    assert not folder.exists()
    mxl("fit photos --set steps=5 --holdout none")
    first = len(encoded)
    mxl("index photos --metric metric.safetensors")
    mxl("duplicates photos --metric metric.safetensors")
    assert len(encoded) == first > 36
    assert not any(path.stat().st_mode & 0o077 for path in [folder, *folder.rglob("*")])
    mxl("index photos --no-cache --cache other", fails=True)
    shutil.rmtree(folder)
    folder.write_text("in the way")
    assert "cache" in mxl("index photos").stderr
