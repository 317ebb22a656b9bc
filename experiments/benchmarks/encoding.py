"""Encoding the grocery photos: beside a plain loop, with a cache, with tuning, and in bfloat16."""

import shutil
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import timm
import torch
from PIL import Image, ImageOps
from transformers import AutoImageProcessor, AutoModel

from experiments.benchmarks.bench import duration, given_source, publish, race, timed
from experiments.benchmarks.photos import FOLDER
from experiments.benchmarks.scale import command
from mxl_torch import evaluate, fit
from mxl_torch.data import read
from mxl_torch.data.images import precision

DINO, RESNET = "facebook/dinov2-small", "microsoft/resnet-50"
ENCODERS = (DINO, RESNET, "timm/resnet18.a1_in1k", "google/siglip-base-patch16-224")
HAS_BFLOAT16 = precision.has_bfloat16(torch.device("cpu"))


def copied(source: Path, count: int, folder: Path) -> list[Path]:
    """So many training photos of all the products, in a new folder."""
    photos = sorted((source / "train").rglob("*.jpg"))
    folder.mkdir()
    places = np.linspace(0, len(photos) - 1, count).astype(int)
    return [Path(shutil.copy(photos[place], folder / f"{place:05}.jpg")) for place in places]


@torch.inference_mode()
def plain_loop(name: str, photos: list[Path]) -> np.ndarray:
    """What a user of the model's own library would write."""
    if name.startswith("timm/"):
        model = timm.create_model(name.removeprefix("timm/"), pretrained=True, num_classes=0).eval()
        prepare = timm.data.create_transform(**timm.data.resolve_model_data_config(model))

        def encode(images: list[Image.Image]) -> torch.Tensor:
            return model(torch.stack([prepare(image) for image in images]))
    else:
        model, prepare = AutoModel.from_pretrained(name), AutoImageProcessor.from_pretrained(name)
        tower = getattr(model, "vision_model", model)

        def encode(images: list[Image.Image]) -> torch.Tensor:
            return tower(**prepare(images, return_tensors="pt")).pooler_output.flatten(1)

    batches = (photos[start : start + 32] for start in range(0, len(photos), 32))
    return torch.cat([encode([Image.open(p).convert("RGB") for p in b]) for b in batches]).numpy()


def speed(source: Path, folder: Path) -> None:
    """Both sides' times include loading the model."""
    photos, rows = copied(source, 192, folder / "speed"), []
    for name in ENCODERS:
        ours = partial(read, encoder=name, progress=False)
        np.testing.assert_allclose(
            ours(photos[0], precision="float32").signatures,
            plain_loop(name, photos[:1]),
            rtol=0,
            atol=1e-3,
        )
        kinds = ["float32", *["bfloat16"] * HAS_BFLOAT16]
        works = [partial(ours, folder / "speed", precision=kind) for kind in kinds]
        theirs, *times = race([partial(plain_loop, name, photos), *works], 3)
        ratios = [f"{seconds / theirs:.2f}x" for seconds in times]
        rows.append([f"`{name}`", f"{len(photos) / times[0]:.1f}", *ratios])
    publish("encoding", ["Encoder", "Photos a second", *kinds], rows)


def cache(source: Path, folder: Path) -> None:
    """Start-up is the same command's time for one photo."""
    photos = copied(source, 804, folder / "cached")
    (later := folder / "later").mkdir()
    for photo in photos[:4]:
        shutil.move(photo, later)

    def embed(path: Path, *options: Any) -> float:
        return command("embed", path, "--encoder", DINO, "-o", folder / "out.npz", *options)[0]

    first = embed(folder / "cached", "--cache", folder / "cache")
    shutil.copytree(later, folder / "cached", dirs_exist_ok=True)
    for photo in photos[100::200]:
        ImageOps.mirror(Image.open(photo)).save(photo)
    again, start = (
        embed(folder / "cached", "--cache", folder / "cache"),
        embed(photos[0], "--no-cache"),
    )
    row = [*map(duration, (start, first, again)), f"{(again - start) / (first - start):.3f}x"]
    publish("cache", ["Start-up", "800 photos", "4 added and 4 changed", "Past start-up"], [row])


def tuning(source: Path, _: Path) -> None:
    """All the training photos, as `mxl fit` takes them with an empty cache."""
    encoding, train = timed(partial(read, source / "train", progress=False))
    fits = [partial(fit, train, tune=tune, progress=False) for tune in (False, None)]
    frozen, tuned = race(fits, 3)
    row = [*map(duration, (encoding, frozen, tuned)), f"{(tuned - frozen) / encoding:.3f}x"]
    publish("tuning", ["`read`", "`fit(tune=False)`", "`fit`", "Tuning, to encoding"], [row])


def quality(*_: Path) -> None:
    """The test photos of photos.py search each other."""
    rows = []
    for name in (DINO, RESNET):
        parts = [
            read(FOLDER / "grocery/test", encoder=name, precision=kind)
            for kind in ("float32", "bfloat16")
        ]
        units = [torch.nn.functional.normalize(torch.tensor(one.signatures)) for one in parts]
        usual, halved = (100 * evaluate(one, parts[0].labels)["map@r"] for one in units)
        least = float(torch.cosine_similarity(*units).min())
        rows.append([f"`{name}`", f"{least:.4f}", f"{halved - usual:+.2f}"])
    publish("precision", ["Encoder", "Least cosine to float32", "MAP@R, cosine distance"], rows)


if __name__ == "__main__":
    given = given_source(__doc__)
    with tempfile.TemporaryDirectory() as temporary:
        for part in (speed, cache, tuning, *[quality] * HAS_BFLOAT16):
            part(given, Path(temporary))
