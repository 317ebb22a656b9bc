"""Photos of 81 products on the shelves of grocery stores: 2,640 for training and 2,485 for testing.

The Grocery Store Dataset, photographed and labelled by Marcus Klasson, Cheng Zhang and Hedvig
Kjellström ("A Hierarchical Grocery Store Image Dataset with Visual and Semantic Labels", WACV
2019); MIT licence. The split is theirs. The photos come in bursts of one shelf. They are downloaded
from the authors' repository, unless --source names a copy of its "dataset" folder.

The encoder is Meta's DINOv2 ViT-S/14 (Apache 2.0), 384 dimensions, on the central 224 px of each
photo at 256 px. It is downloaded from Hugging Face, unless --model names a folder.

pip install transformers
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from encoders import DINO, class_tokens
from PIL import Image
from preparation import argument_parser, published, require, write_split
from torchvision.transforms.functional import InterpolationMode, center_crop, resize

REPOSITORY = "marcusklasson/GroceryStoreDataset", "fc80ba90f803d79d0383df52c5a4ac5de99ff6fc"
BATCH = 4


def cropped(path: Path) -> np.ndarray:
    with Image.open(path) as photo:
        smaller = resize(photo.convert("RGB"), [256], InterpolationMode.BICUBIC)
    return np.asarray(center_crop(smaller, [224]))


def batches(paths: list[Path]) -> Iterator[np.ndarray]:
    for start in range(0, len(paths), BATCH):
        yield np.stack([cropped(path) for path in paths[start : start + BATCH]])


def main() -> None:
    parser = argument_parser(__doc__, "grocery")
    parser.add_argument("--source", type=Path, help="the folder with train.txt and test.txt")
    parser.add_argument("--model", default=DINO, help="a name on Hugging Face, or a folder")
    arguments = parser.parse_args()
    require("transformers")
    signatures, labels = [], []
    with published(arguments.source, *REPOSITORY, "dataset", "train.txt") as folder:
        for part in ("train", "test"):
            lines = (folder / f"{part}.txt").read_text("utf-8-sig").splitlines()
            paths = [folder / line.split(",")[0] for line in lines if line.strip()]
            signatures.append(class_tokens(batches(paths), arguments.model))
            labels.append(np.array([path.parent.name for path in paths]))
    write_split(arguments.output, signatures, labels)


if __name__ == "__main__":
    main()
