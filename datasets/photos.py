"""Four sets of pictures, for the benchmarks that start from the pixels.

Each is written as SET/train/CLASS/ and SET/test/CLASS/, with the same classes in both.

  grocery   Every second photo of each part of the Grocery Store Dataset: see grocery.py.
  clothing  Alexey Grigorev's clothing data set, photographed and labelled by those who sent the
            photos in (CC0). Up to 50 photos of each of 17 kinds from the senders with even numbers
            are for training, and as many from the others for testing.
  emoji     150 of the emoji of emoji.py. Every third drawing is for testing.
  kanji     100 of the kanji of kanji.py, likewise.

The photos are downloaded from their authors' repositories, unless copies are named.
"""

import csv
import shutil
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import emoji
import grocery
import kanji
import numpy as np
from PIL import Image
from preparation import argument_parser, published, shuffled

CLOTHING = "alexeygrigorev/clothing-dataset", "7ed86a9cc56763b6acb35e41cb35184e43a5d218"
NO_CLASS, MOST_OF_A_KIND = ("Not sure", "Other", "Skip"), 50
PARTS = ("train", "test")
Photo = tuple[str, str, Path]  # its part, its class and its file


def groceries(source: Path | None) -> Iterator[Photo]:
    with published(source, *grocery.REPOSITORY, "dataset", "train.txt") as folder:
        for part in PARTS:
            for line in (folder / f"{part}.txt").read_text("utf-8-sig").splitlines()[::2]:
                path = folder / line.split(",")[0]
                yield part, path.parent.name, path


def clothes(source: Path | None) -> Iterator[Photo]:
    with published(source, *CLOTHING, ".", "images.csv") as folder:
        counts = Counter()
        for row in csv.DictReader((folder / "images.csv").read_text("utf-8").splitlines()):
            place = PARTS[int(row["sender_id"]) % 2], row["label"]
            counts[place] += 1
            if row["label"] not in NO_CLASS and counts[place] <= MOST_OF_A_KIND:
                yield *place, folder / "images" / f"{row['image']}.jpg"


def copy(photos: Iterable[Photo], output: Path) -> None:
    for part, name, path in photos:
        (output / part / name).mkdir(parents=True, exist_ok=True)
        shutil.copy(path, output / part / name)


def write(classes: Iterable[Iterable[np.ndarray]], output: Path) -> None:
    """The classes go by their numbers, and differ in which vendors or typefaces they test on."""
    for name, drawings in enumerate(classes):
        for number, drawing in enumerate(drawings):
            folder = output / PARTS[(name + number) % 3 == 0] / f"{name:03}"
            folder.mkdir(parents=True, exist_ok=True)
            Image.fromarray(drawing).save(folder / f"{number}.png")


def main() -> None:
    parser = argument_parser(__doc__, "photos")
    parser.add_argument("--grocery", type=Path, help="the folder with train.txt and test.txt")
    parser.add_argument("--clothing", type=Path, help="the folder with images.csv")
    arguments = parser.parse_args()
    copy(groceries(arguments.grocery), arguments.output / "grocery")
    copy(clothes(arguments.clothing), arguments.output / "clothing")
    symbols = emoji.drawn(None)[1]
    write((symbols[name] for name in shuffled(symbols)[:150]), arguments.output / "emoji")
    write(kanji.drawn(kanji.FONTS, 100).values(), arguments.output / "kanji")


if __name__ == "__main__":
    main()
