"""Which encoder suits photographs: ten training and ten test photos of each grocery product."""

import argparse
import tempfile
from itertools import groupby
from pathlib import Path

import numpy as np

from experiments.benchmarks.bench import publish
from mxl_torch import compare, fit
from mxl_torch.data import read

ENCODERS = (
    "pixels",
    "timm/resnet18.a1_in1k",
    "timm/resnet50.a1_in1k",
    "facebook/dinov2-small",
    "google/siglip-base-patch16-224",
)
PHOTOS = 10


def listed(source: Path, part: str, folder: Path) -> Path:
    """A table of photos that are spread evenly through each product's, and so over its bursts."""
    lines = ["path,label"]
    for product, photos in groupby(sorted((source / part).rglob("*.jpg")), lambda p: p.parent):
        paths = list(photos)
        chosen = np.unique(np.linspace(0, len(paths) - 1, PHOTOS).astype(int))
        lines += [f'"{paths[place].absolute()}",{product.name}' for place in chosen]
    (table := folder / f"{part}.csv").write_text("\n".join(lines))
    return table


def row(encoder: str, train_table: Path, test_table: Path) -> list[str]:
    train = read(train_table, encoder=encoder)
    test = read(test_table, like=train)
    result = compare(test, metric=fit(train, progress=False), training=train)
    cells = [
        f"{100 * search.scores[name][key]:.1f}"
        for search, key in ((result, "map@r"), (result.against_training, "recall@1"))
        for name in ("cosine", "learned")
    ]
    return [f"`{encoder}`", " to ".join(cells[:2]), " to ".join(cells[2:])]


def given_source(description: str | None) -> Path:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("source", type=Path, help="the data set's folder, with train and test")
    return parser.parse_args().source


def main() -> None:
    source = given_source(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        tables = [listed(source, part, Path(folder)) for part in ("train", "test")]
        rows = [row(encoder, *tables) for encoder in ENCODERS]
    header = ["Encoder", "MAP@R", "Recall@1 among the training photos"]
    publish("encoders", header, rows)


if __name__ == "__main__":
    main()
