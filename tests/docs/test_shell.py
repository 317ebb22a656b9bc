"""Each page's ``sh`` blocks run, in order, on tiny stand-ins for the files that they name."""

import re
import shutil
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torchvision
from docs.pages import PAGES, ROOT, blocks, parse, text_of
from PIL import Image
from references import tiny_two_towers, two_kinds
from torch import nn

from docs import shell
from mxl_torch.data import read, save
from mxl_torch.data.images.models import hub

BLOCKS = blocks("sh")
COMMAND = re.compile(
    r"\s*(\$ |sudo |[A-Z_]+=\S* )*(\.venv/bin/)?(mxl|make|torchrun|python3?|pip|pytest)( |$)"
)


def write_images(folder, classes, rng):
    """Classes that differ in their top rows, over strong noise below."""
    for level, name in enumerate(classes):
        (folder / name).mkdir(parents=True)
        for number in range(1, 11):
            pixels = np.full((12, 12), rng.integers(256), np.uint8)
            pixels[:3] = 100 + 20 * level + rng.integers(3)
            Image.fromarray(pixels).save(folder / name / f"{number}.jpg")


@pytest.fixture(scope="module")
def stand_ins(tmp_path_factory):
    root, rng = tmp_path_factory.mktemp("stand-ins"), np.random.default_rng(0)
    for folder in ("data/fashion-pixels", "data/debian", "datasets"):
        (root / folder).mkdir(parents=True)
    for split in ("train", "test"):
        write_images(root / "photos" / split, ["cat", "dog", "eel"], rng)
        save(read(root / "photos" / split, encoder="pixels", progress=False), root / f"{split}.npz")
        shutil.copy(root / f"{split}.npz", root / "data/fashion-pixels")
    shutil.copytree(root / "photos/train", root / "shelves")
    for name in ("catalogue", "more-photos"):
        shutil.copytree(root / "photos/test", root / name)
    queries, items = two_kinds(24, dim=4)
    np.savez(root / "data/debian/gallery", signatures=items)
    for split, rows in {"train": range(12), "test": range(12, 24)}.items():
        np.savez(root / "data/debian" / split, signatures=queries[rows], ids=rows)
        (root / f"data/debian/{split}.qrels").write_text("".join(f"{n} 0 {n} 1\n" for n in rows))
    shutil.copy(root / "photos/test/cat/1.jpg", root / "query.jpg")
    shutil.copy(ROOT / "datasets/efficientnet_lite.py", root / "datasets")
    tiny_two_towers(root / "hub")
    return root


@pytest.fixture
def workplace(stand_ins, tmp_path, monkeypatch):
    """A fresh folder of stand-ins, with a tiny network in place of each pretrained one."""

    def network(*_, **__):
        return nn.Sequential(nn.AdaptiveAvgPool2d(4), nn.Flatten(), nn.Linear(48, 48))

    monkeypatch.chdir(shutil.copytree(stand_ins, tmp_path / "work"))
    monkeypatch.setattr(torchvision.models, "get_model", network)
    monkeypatch.setattr(hub, "fetch", lambda *_: stand_ins / "hub")
    monkeypatch.setattr(hub, "fetch_tokenizer", lambda *_: None)
    encoder = SimpleNamespace(encoder=lambda: network()[:-1])
    monkeypatch.setitem(sys.modules, "efficientnet_lite", encoder)


@pytest.mark.slow
@pytest.mark.usefixtures("workplace")
@pytest.mark.parametrize("page", BLOCKS)
def test_the_commands_work(page):
    for line in "".join(BLOCKS[page]).replace("\\\n", "").splitlines():
        print(f"$ {line}")  # the last of these in a failure's output is the line that failed
        shell.run(line)


@pytest.mark.slow
@pytest.mark.usefixtures("workplace")
@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("mxl fit train.npz --no-such-flag", "No such option"),
        ("mxl fit missing.npz", "missing.npz"),
        ("mxl fit --help -o never.safetensors", "is missing"),
        ("mxl embed --help --output=train.npz", "was not written"),
        ("mxl demo | less", "one plain command"),
        ("torchrun --nnodes 2 -m mxl_torch demo", "write torchrun"),
        ("make no-such-target", "No rule"),
        ("make tests", "not a target"),
        ("pip install '.[test,nothing]'", "no extra nothing"),
        ("sudo apt install nothing-at-all", "no data script"),
        ("python datasets/fashion.py --form nothing", "invalid choice"),
        ("python datasets/nothing.py", "no script"),
        ("python -m experiments.benchmarks.variations --quick", "takes no arguments"),
        ("pytest tests/test_nothing.py", "not found"),
        ("ruff check --nothing", "unexpected argument"),
        ("frobnicate", "no check for"),
    ],
)
def test_a_wrong_command_is_caught(line, complaint):
    with pytest.raises(AssertionError, match=complaint):
        shell.run(line)


def stray_commands(text):
    """Commands that are indented, or fenced as anything but ``sh``, ``python`` or ``text``."""
    lines = text.splitlines()
    suspects = {number for number, line in enumerate(lines) if line.startswith(("    ", "\t"))}
    for token in parse(text):
        if token.type == "fence" and token.info.strip() in ("sh", "python", "text"):
            suspects -= set(range(*token.map))
        elif token.type == "fence":
            suspects |= set(range(*token.map))
    return [lines[number].strip() for number in sorted(suspects) if COMMAND.match(lines[number])]


@pytest.mark.parametrize("page", PAGES)
def test_every_command_is_in_an_sh_block(page):
    assert not stray_commands(text_of(page))


@pytest.mark.parametrize(
    "text", ["Run:\n\n    mxl demo", "Run:\n    make test", "```bash\n$ python a.py\n```"]
)
def test_a_stray_command_is_found(text):
    assert len(stray_commands(text)) == 1
