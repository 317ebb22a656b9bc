"""Grocery's training photos, of which every tenth gets a copy that is resized or saved again."""

import shutil
import tempfile
from itertools import cycle
from pathlib import Path

import numpy as np
from PIL import Image

from experiments.benchmarks.bench import publish
from mxl_torch import find_duplicates
from mxl_torch.data import read

PHOTOS = Path("data/photos/grocery/train")
KINDS = {"Resized to 60%": (0.6, 90), "Resized to 80%": (0.8, 90), "Saved at quality 70": (1, 70)}


def main() -> None:
    with tempfile.TemporaryDirectory() as temporary:
        folder, copies, rows = shutil.copytree(PHOTOS, Path(temporary) / "photos"), {}, []
        for file, kind in zip(sorted(folder.rglob("*.jpg"))[::10], cycle(KINDS)):
            (scale, quality), copy = KINDS[kind], file.with_suffix(".copy.jpg")
            with Image.open(file) as image:
                image.resize([round(scale * side) for side in image.size]).save(
                    copy, quality=quality
                )
            copies[str(file), str(copy)] = kind
        for encoder in ("pixels", "facebook/dinov2-small"):
            data = read(folder, encoder=encoder, cache=True, progress=False)
            groups = find_duplicates(data).groups
            places = {
                data.files[row]: number for number, group in enumerate(groups) for row in group
            }
            found = [
                np.mean(
                    [places.get(a, -1) == places.get(b) for a, b in copies if copies[a, b] == kind]
                )
                for kind in KINDS
            ]
            others = [file in places for file in set(data.files).difference(*copies)]
            rows.append([encoder, *(f"{100 * share:.1f}" for share in (*found, np.mean(others)))])
    publish("copies", ["Encoder", *KINDS, "Other photos"], rows)


if __name__ == "__main__":
    main()
