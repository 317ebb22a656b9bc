"""The time, memory and disk of `mxl fit` and `mxl index` on 100,000 generated photos.

The encoder is the default one, cut down to its last block, so that this takes minutes and not
hours. Its tokens and signatures keep their size. For the whole network, add its time for each photo
that is counted as encoded.
"""

import contextlib
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image
from transformers import AutoImageProcessor, AutoModel

from experiments.benchmarks.bench import duration, publish
from experiments.benchmarks.scale import command
from mxl_torch.data.images.encoders import DEFAULT

PHOTOS, CLASSES = 100_000, 1000


def generate() -> None:
    """Each class has a texture, of which a photo shows a piece on a ground of any colour."""
    rng = np.random.default_rng(0)
    for name in range(CLASSES):
        (folder := Path("photos", f"class-{name}")).mkdir(parents=True)
        texture = np.tile(rng.integers(256, size=(2, 2, 3), dtype=np.uint8), (8, 8, 1))
        for number in range(PHOTOS // CLASSES):
            pixels = rng.integers(256, size=3) * 0.8 + rng.integers(50, size=(32, 32, 3))
            top, left = rng.integers(2, 15, 2)
            pixels[top : top + 16, left : left + 16] = texture
            picture = Image.fromarray(pixels.astype(np.uint8)).resize((256, 256))
            picture.save(folder / f"{number}.jpg")


def megabytes(path: Path) -> str:
    files = path.rglob("*") if path.is_dir() else [path]
    return f"{sum(file.stat().st_blocks for file in files) * 512 / 1e6:,.0f} MB"


def measured() -> list[list[str]]:
    generate()
    model = AutoModel.from_pretrained(DEFAULT)
    del model.encoder.layer[:-1]
    model.config.update({"num_hidden_layers": 1, "stage_names": ["stem", "stage1"]})
    model.config.out_indices = [1]
    for part in (model, AutoImageProcessor.from_pretrained(DEFAULT)):
        part.save_pretrained("encoder")
    rows = []
    for name, file, options in (
        ("fit", "metric.safetensors", ["--encoder", "./encoder"]),
        ("index", "index.safetensors", ["-m", "metric.safetensors"]),
    ):
        seconds, memory, result = command(name, "photos", *options, "--cache", "cache")
        print(result.get("tuning"), flush=True)
        sizes = map(megabytes, map(Path, (file, "cache")))
        rows.append([f"`mxl {name}`", duration(seconds), f"{memory:,.0f} MB", *sizes])
    return rows


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary, contextlib.chdir(temporary):
        table = measured()
    publish("many-photos", ["Command", "Time", "Peak memory", "Its file", "The cache"], table)
