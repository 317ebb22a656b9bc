"""A message names the argument in Python, and the flag on the command line."""

import pickle
import re
from pathlib import Path

import pytest

from mxl_torch._runtime.arguments import argument, as_flags
from mxl_torch._runtime.processes import Team
from mxl_torch.cli.console import naming
from mxl_torch.data import read

NUMBERED = "label,n\n" + "".join(f"a,{n}\n" for n in range(6))


def ending(text):
    return re.escape(text) + "$"


@pytest.mark.parametrize(
    ("content", "python", "shell"),
    [
        ("label,x\nшлюз,1".encode("cp1251"), "give its encoding=...", "give its --encoding"),
        ("kind,x\na,1", "with label_column=...", "with --label-column"),
        ("label,split,x\na,test,1", "or all with split=...", "or all with --split"),
        ("label,u,v\na,[1 2],[3 4]", "choose with features=...", "choose with --features"),
        ('label,x\na,"1,234"', "decimal=',' or decimal='.'", "--decimal , or --decimal ."),
        ("label;x\na;0,5\nb;0.25", "than decimal=... gives", "than --decimal gives"),
        (
            "path,label,x\n1.jpg,a,1",
            "features='path', and for the numbers features='*'",
            "--features 'path', and for the numbers --features '*'",
        ),
        (
            NUMBERED,
            "group_column='n' or ignore='n', or features='*' if it is a feature",
            "--group-column 'n' or --ignore 'n', or --features '*' if it is a feature",
        ),
    ],
)
def test_errors_about_a_table(mxl, content, python, shell):
    Path("t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    assert mxl("fit t.csv", fails=True).stderr.endswith(f"{shell}\n")
    with pytest.raises(ValueError, match=ending(python)):
        read("t.csv", need_labels=True, default_splits=["train"])


@pytest.mark.parametrize(
    ("content", "python", "shell"),
    [
        (
            "label,x,note\na,0.5,red",
            "name it in id_column=... or in ignore=...",
            "name it in --id-column or in --ignore",
        ),
        (
            "id,x,shop_id\na,0.5,3",
            "name it in features=... to use it, or in ignore=...",
            "name it in --features to use it, or in --ignore",
        ),
    ],
)
def test_warnings_about_a_table(mxl, content, python, shell):
    Path("t.csv").write_text(content)
    assert f"{shell}\n" in mxl("index t.csv").stderr
    with pytest.warns(UserWarning, match=ending(python)):
        read("t.csv")


@pytest.mark.parametrize(
    ("options", "python", "shell"),
    [
        ({}, "; skip_damaged=True leaves", "; --skip-damaged leaves"),
        ({"weights": "w.pt"}, "weights=... goes with", "--weights goes with"),
        ({"encoder": "resnet18", "image_size": 8}, "no image_size=...", "no --image-size"),
    ],
)
def test_errors_about_images(mxl, photos, options, python, shell):
    (photos / "cat/00.png").write_bytes(b"broken")
    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in options.items())
    assert shell in mxl(f"fit photos --quiet {flags}", fails=True).stderr
    with pytest.raises(ValueError, match=re.escape(python)):
        read(photos, progress=False, **options)


def test_missing_labels(mxl):
    Path("t.csv").write_text("label,split,x\n,train,0.5")
    assert mxl("fit t.csv", fails=True).stderr.endswith("with --labels\n")
    with pytest.raises(ValueError, match=ending("with labels=...")):
        read("t.csv", need_labels=True)


def test_the_users_own_text_is_never_respelled(mxl):
    name = "encoding=...--labels.csv"
    Path(name).write_text("--split,skip_damaged=True\na,1")
    start = f"{name}: no column named 'label' among '--split', 'skip_damaged=True'; "
    assert mxl(f"fit {name}", fails=True).stderr.startswith(f"Error: {start}")
    with pytest.raises(ValueError, match=f"^{re.escape(start)}"):
        read(name, need_labels=True)


def test_a_flag_survives_naming_and_the_way_to_another_process(monkeypatch):
    def work():
        raise ValueError(f"lower {argument('rank')}")

    # A broadcast pickles what the leader sends.
    monkeypatch.setattr(Team, "agree", lambda _, value: pickle.loads(pickle.dumps(value)))
    with pytest.raises(ValueError, match=r"^x\.npz: lower --rank$"):  # noqa: SIM117
        with as_flags(), naming(Path("x.npz")):
            Team(0, 2).lead(work)
    assert argument("rank") == "rank=..."
