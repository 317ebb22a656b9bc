"""Fashion-MNIST: 70,000 product photos in ten classes, 60,000 for training and 10,000 for testing.

Made and labelled by Han Xiao, Kashif Rasul and Roland Vollgraf of Zalando Research
(arXiv:1708.07747); MIT licence. It is read from Debian's dataset-fashion-mnist package or
--source, and otherwise downloaded by torchvision.

Forms:
  pca     pixels / 255, reduced to 128 dimensions by PCA on the training part
  pixels  pixels / 255, 784 dimensions
  cnn     the first 10,000 and 5,000 images through EfficientNet-Lite0 at 96 px, 1,280 dimensions
  sample  the first 300 and 200 images of each class: the file that `mxl demo` uses
"""

import gzip
from pathlib import Path

import numpy as np
from preparation import argument_parser, principal_components, write_split

CLASSES = np.array(
    "T-shirt/top,Trouser,Pullover,Dress,Coat,Sandal,Shirt,Sneaker,Bag,Ankle boot".split(",")  # noqa: SIM905
)


def read_part(folder: Path, prefix: str) -> tuple[np.ndarray, np.ndarray]:
    images = gzip.decompress((folder / f"{prefix}-images-idx3-ubyte.gz").read_bytes())
    labels = gzip.decompress((folder / f"{prefix}-labels-idx1-ubyte.gz").read_bytes())
    return (
        np.frombuffer(images, np.uint8, offset=16).reshape(-1, 28, 28),
        CLASSES[np.frombuffer(labels, np.uint8, offset=8)],
    )


def write_sample(folder: Path, images: list[np.ndarray], labels: list[np.ndarray]) -> None:
    arrays = {}
    for part, pixels, names, count in zip(
        ("train", "test"), images, labels, (300, 200), strict=True
    ):
        rows = np.sort(np.concatenate([np.flatnonzero(names == name)[:count] for name in CLASSES]))
        arrays |= {f"{part}_images": pixels[rows], f"{part}_labels": names[rows]}
    folder.mkdir(parents=True, exist_ok=True)
    np.savez_compressed(folder / "fashion-mnist.npz", **arrays)


def main() -> None:
    parser = argument_parser(__doc__, "fashion")
    parser.add_argument("--form", choices=["pca", "pixels", "cnn", "sample"], default="pca")
    parser.add_argument("--source", type=Path, default=Path("/usr/share/datasets/fashion-mnist"))
    arguments = parser.parse_args()
    source = arguments.source
    if not source.is_dir():
        from torchvision.datasets import FashionMNIST

        source = Path(FashionMNIST(arguments.output / "download", download=True).raw_folder)
    images, labels = map(
        list, zip(read_part(source, "train"), read_part(source, "t10k"), strict=True)
    )

    if arguments.form == "sample":
        write_sample(arguments.output, images, labels)
    elif arguments.form == "cnn":
        from efficientnet_lite import features

        signatures = [features(images[0][:10_000]), features(images[1][:5_000])]
        write_split(arguments.output, signatures, [labels[0][:10_000], labels[1][:5_000]])
    else:
        pixels = [part.reshape(len(part), -1) / np.float32(255) for part in images]
        reduced = principal_components(*pixels, 128) if arguments.form == "pca" else pixels
        write_split(arguments.output, reduced, labels)


if __name__ == "__main__":
    main()
