"""Encoding the grocery photos beside a plain loop, in float32 and in the default precision."""

import shutil
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import timm
import torch
from PIL import Image
from transformers import AutoImageProcessor, AutoModel

from experiments.benchmarks.bench import given_source, publish, race
from experiments.benchmarks.photos import at_size
from mxl_torch.data import read

ENCODERS = ("facebook/dinov2-small", "timm/resnet18.a1_in1k", "google/siglip-base-patch16-224")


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
        kind = ours(photos[0]).source["encoder"].get("precision", "float32")
        works = [partial(ours, folder / "speed", precision=one) for one in ("float32", None)]
        theirs, *times = race([partial(plain_loop, name, photos), *works], 3)
        ratios = [f"{seconds / theirs:.2f}x" for seconds in times]
        rows.append([f"`{name}`", kind, f"{len(photos) / times[1]:.1f}", *ratios])
    publish("encoding", ["Encoder", "Default", "Photos a second", "In float32", "By default"], rows)


def sizes(folder: Path, sides: tuple[int, ...] = (224, 168, 112)) -> None:
    works = [partial(read, folder, encoder=at_size(side), progress=False) for side in sides]
    times = race(works, 3)
    rows = [[f"{side}", f"{one / times[0]:.2f}x"] for side, one in zip(sides, times, strict=True)]
    publish("encoding-sizes", ["Side", "Time"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        speed(given_source(__doc__), Path(temporary))
        sizes(Path(temporary, "speed"))
