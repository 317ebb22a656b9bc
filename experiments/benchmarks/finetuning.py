"""`fit` beside fine-tuning with pytorch-metric-learning, in the catalogue search of photos.py.

The peer trains DINOv2 for as long as `read` and `fit` take together, and for five times as long.
The clock is processor time, and the seed is 0.
"""

import argparse
import math
import time
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from pytorch_metric_learning import losses, samplers
from torchvision.transforms import v2
from transformers import AutoImageProcessor, AutoModel

from experiments.benchmarks.bench import publish
from experiments.benchmarks.photos import FOLDER, are_known, cells, scores
from mxl_torch import fit
from mxl_torch.data import Dataset, read

ENCODER, BATCH, OF_A_CLASS = "facebook/dinov2-small", 32, 4
# What is trained, and AdamW's rate: the best of a few on a split of grocery's training photos
PEERS = {"the last two blocks": (2, 1e-4), "the whole network": (None, 1e-5)}
VARIED = v2.Compose([v2.RandomResizedCrop(256, (0.5, 1)), v2.RandomHorizontalFlip()])


def opened(files: np.ndarray) -> list[Image.Image]:
    return [Image.open(file).convert("RGB") for file in files]


def finetuned(known: Dataset, blocks: int | None, rate: float, seconds: float) -> torch.nn.Module:
    """The rate warms up and decays by the clock, so every run ends its schedule."""
    torch.manual_seed(0)
    np.random.seed(0)  # noqa: NPY002, for the sampler
    model, prepare = AutoModel.from_pretrained(ENCODER), AutoImageProcessor.from_pretrained(ENCODER)
    if blocks:
        model.requires_grad_(False)
        for part in (model.encoder.layer[-blocks:], model.layernorm):
            part.requires_grad_()
    classes = torch.from_numpy(np.unique(known.labels, return_inverse=True)[1])
    order = iter(samplers.MPerClassSampler(classes, OF_A_CLASS, BATCH, 10**5))
    optimizer, loss = torch.optim.AdamW(model.parameters()), losses.SupConLoss(0.07)
    start = time.process_time()
    while time.process_time() < start + seconds:
        done, rows = (time.process_time() - start) / seconds, [next(order) for _ in range(BATCH)]
        pixels = prepare(list(map(VARIED, opened(known.files[rows]))), return_tensors="pt")
        optimizer.zero_grad()
        loss(model(**pixels).pooler_output, classes[rows]).backward()
        pace = min(1, 0.2 + 10 * done) * (1 + math.cos(math.pi * done)) / 2
        optimizer.param_groups[0]["lr"] = rate * pace
        optimizer.step()
    return model


@torch.inference_mode()
def encoded(model: torch.nn.Module, photos: Dataset) -> np.ndarray:
    prepare = AutoImageProcessor.from_pretrained(ENCODER)
    batches = map(opened, np.array_split(photos.files, len(photos) // 8))
    pixels = (prepare(batch, return_tensors="pt") for batch in batches)
    return torch.cat([model(**batch).pooler_output for batch in pixels]).numpy()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", nargs="?", default="grocery")
    name = parser.parse_args().set
    parts = [FOLDER / name / part for part in ("train", "test")]
    train, test = (read(part, encoder=ENCODER, cache=True, progress=False) for part in parts)
    known = train.take(are_known(train, train))

    table = Path("results", "known.csv")
    lines = (f"{Path(file).absolute()},{Path(file).parent.name}" for file in known.files)
    table.write_text("\n".join(["path,label", *lines]))
    start = time.process_time()
    metric = fit(read(table, encoder=ENCODER, progress=False), progress=False)
    ours = time.process_time() - start
    points = (metric.transform(read(part, like=metric, cache=True).signatures) for part in parts)
    rows = [["`fit`", f"{ours:.0f} s", *cells([scores(train, test, *points)])]]
    for seconds in (ours, 5 * ours):
        for title, peer in PEERS.items():
            model = finetuned(known, *peer, seconds)
            found = scores(train, test, encoded(model, train), encoded(model, test))
            rows.append([f"Fine-tuning {title}", f"{seconds:.0f} s", *cells([found])])
            publish(f"finetuning-{name}", ["Recall@1 / MAP@R", "Time", "known", "new"], rows)


if __name__ == "__main__":
    main()
