"""Emoji as up to nine vendors draw them: about 540 emoji for training and 540 others for testing.

A class is one code point with at least five drawings, once near-identical ones are dropped. Each is
drawn on white at 112 px and put through Meta's DINOv2 ViT-S/14 (Apache 2.0), 384 dimensions. The
model is downloaded from Hugging Face, unless --model names a folder.

A family goes whole to one part: it is a subgroup of Unicode's emoji list (hearts, clocks, sky and
weather...), except that all faces are one family, as are all hands and all people. These are
drawings, and both parts have the same vendors, so much of any gain is the removal of style.

The drawings are these @iconify-json/* npm packages, collected by the Iconify project:

  noto, noto-v1      Google      Apache 2.0
  twemoji            Twitter     CC BY 4.0
  openmoji           OpenMoji    CC BY-SA 4.0
  fluent-emoji-flat  Microsoft   MIT
  emojione           Emoji One   CC BY 4.0
  emojione-v1        Emoji One   CC BY-SA 4.0
  fxemoji            Mozilla     Apache 2.0
  streamline-emojis  Streamline  CC BY 4.0

The names and subgroups are the Unicode Consortium's (Unicode licence), from Amio's npm package
emoji.json (MIT). npm fetches all ten at fixed versions, unless --source is a node_modules folder
that has them.

pip install resvg-py transformers
"""

import io
import json
import shutil
import subprocess
import tempfile
import unicodedata
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
from encoders import DINO, class_tokens
from PIL import Image
from preparation import argument_parser, require, shuffled, write_split

VENDORS = {
    "noto": "1.2.9",
    "noto-v1": "1.2.5",
    "twemoji": "1.2.5",
    "openmoji": "1.2.29",
    "fluent-emoji-flat": "1.2.6",
    "emojione": "1.2.3",
    "emojione-v1": "1.2.3",
    "fxemoji": "1.2.2",
    "streamline-emojis": "1.2.4",
}
PACKAGES = [
    *(f"@iconify-json/{vendor}@{version}" for vendor, version in VENDORS.items()),
    "emoji.json@16.0.0",
]
# These icons have the name of one emoji and show another: a cat's face, a musical keyboard.
MISNAMED = {
    "fxemoji": {"cat", "dog", "mouse", "pig", "tiger"}
    | {"construction", "keyboard", "kiss", "star", "sunglasses", "umbrella", "window"}
}
SIZE = 112
LEAST_DRAWINGS = 5
# Drawings are near-identical below this root mean square difference, on a scale of 0 to 255.
LEAST_DIFFERENCE = 20


def fetch(folder: Path) -> Path:
    """Install the npm packages in ``folder``, and return its node_modules."""
    npm = shutil.which("npm")
    if npm is None:
        raise SystemExit("error: npm is missing: install npm or give --source")
    options = ["--prefix", str(folder), "--ignore-scripts", "--no-audit", "--no-fund"]
    if subprocess.run([npm, "install", *options, *PACKAGES], check=False).returncode:
        raise SystemExit(f"error: npm could not install {' '.join(PACKAGES)}")
    return folder / "node_modules"


def read_json(file: Path) -> dict | list:
    if not file.is_file():
        raise SystemExit(f"error: {file} is missing: npm install {' '.join(PACKAGES)}")
    return json.loads(file.read_text(encoding="utf-8"))


def bare(name: str) -> str:
    """A name without the accents, case and punctuation in which the vendors differ."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name).lower()))


def family(entry: dict) -> str:
    """The family of an entry in Unicode's list."""
    subgroup = entry["subgroup"]
    if entry["name"] == "heart suit":
        return "heart"
    if "face" in subgroup.split("-"):
        return "face"
    if subgroup.startswith("hand"):
        return "hand"
    if subgroup.startswith(("person", "family")):
        return "person"
    return subgroup


def single_code_points(entries: list[dict]) -> list[dict]:
    """The entries of one code point, less the skin tones and hair styles that modify others."""
    return [entry for entry in entries if len(entry["char"]) == 1 and entry["group"] != "Component"]


def vendor_drawings(collection: dict, entries: list[dict]) -> dict[str, str]:
    """The SVG of each entry that an Iconify collection has, by the entry's name.

    Most collections give no code points, so icons are matched by name: the entry's own, or else
    its code point's older, formal name.
    """
    icons = {bare(name): icon for name, icon in collection["icons"].items()}
    for name, alias in collection.get("aliases", {}).items():
        if alias.keys() == {"parent"} and alias["parent"] in collection["icons"]:
            icons.setdefault(bare(name), collection["icons"][alias["parent"]])
    taken = {bare(entry["name"]) for entry in entries}
    drawings = {}
    for entry in entries:
        name, formal = bare(entry["name"]), bare(unicodedata.name(entry["char"], ""))
        # Streamline numbers its variants of an emoji.
        names = [name, f"{name}1", *([] if formal in taken else [formal])]
        if icon := next((icons[name] for name in names if name in icons), None):
            box = {"left": 0, "top": 0, "width": 16, "height": 16}
            view = " ".join(str(icon.get(key, collection.get(key, box[key]))) for key in box)
            drawings[entry["name"]] = (
                '<svg xmlns="http://www.w3.org/2000/svg" xmlns:xlink="http://www.w3.org/1999/xlink"'
                f' width="{SIZE}" height="{SIZE}" viewBox="{view}">{icon["body"]}</svg>'
            )
    return drawings


def draw(svg: str) -> np.ndarray:
    from resvg_py import svg_to_bytes

    png = svg_to_bytes(svg_string=svg, background="white", skip_system_fonts=True)
    return np.asarray(Image.open(io.BytesIO(png)).convert("RGB"))


def distinct(images: list[np.ndarray]) -> list[np.ndarray]:
    """The images that are neither blank nor nearly the same as an earlier one."""
    kept = []
    for image in images:
        differences = (np.sqrt(np.mean((image.astype(float) - other) ** 2)) for other in kept)
        if image.min() < 255 and all(value >= LEAST_DIFFERENCE for value in differences):
            kept.append(image)
    return kept


def select(drawings: dict[str, list[np.ndarray]]) -> dict[str, list[np.ndarray]]:
    """The classes with enough distinct drawings, not counting any that two classes share."""
    classes = {name: distinct(images) for name, images in drawings.items()}
    uses = Counter(image.tobytes() for images in classes.values() for image in images)
    classes = {
        name: [image for image in images if uses[image.tobytes()] == 1]
        for name, images in classes.items()
    }
    return {name: images for name, images in classes.items() if len(images) >= LEAST_DRAWINGS}


def split(families: dict[str, str]) -> list[list[str]]:
    """The classes of both parts: each family, from the largest down, goes to the smaller part."""
    members = defaultdict(list)
    for name, kind in families.items():
        members[kind].append(name)
    parts = [[], []]
    for kind in sorted(shuffled(members), key=lambda kind: -len(members[kind])):
        min(parts, key=len).extend(members[kind])
    return [shuffled(part) for part in parts]


def drawn(source: Path | None) -> list[dict[str, list[np.ndarray]]]:
    """The drawings of each training class, and those of each test class."""
    require("resvg-py")
    drawings = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        source = source or fetch(Path(folder))
        entries = single_code_points(read_json(source / "emoji.json/emoji.json"))
        for vendor in VENDORS:
            collection = read_json(source / "@iconify-json" / vendor / "icons.json")
            for name, svg in vendor_drawings(collection, entries).items():
                if name not in MISNAMED.get(vendor, ()):
                    drawings[name].append(draw(svg))
    classes = select(drawings)
    families = {entry["name"]: family(entry) for entry in entries if entry["name"] in classes}
    return [{name: classes[name] for name in part} for part in split(families)]


def main() -> None:
    parser = argument_parser(__doc__, "emoji")
    parser.add_argument("--source", type=Path, help="a node_modules folder with the packages")
    parser.add_argument("--model", default=DINO, help="a name on Hugging Face, or a folder")
    arguments = parser.parse_args()
    signatures, labels = [], []
    for part in drawn(arguments.source):
        images = np.stack([image for name in part for image in part[name]])
        batches = np.split(images, range(50, len(images), 50))
        signatures.append(class_tokens(batches, arguments.model))
        labels.append(np.array([name for name in part for _ in part[name]]))
    write_split(arguments.output, signatures, labels)


if __name__ == "__main__":
    main()
