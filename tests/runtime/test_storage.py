"""An interrupted or mistaken write loses nothing."""

import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from mxl_torch import MXL, Index, fit
from mxl_torch._runtime import storage
from mxl_torch.cli import main
from mxl_torch.data import read
from mxl_torch.retrieval.search.stores import Exact
from mxl_torch.sklearn import MetricLearner

X = np.random.default_rng(0).normal(size=(40, 8))


@pytest.fixture(autouse=True)
def ctrl_c_interrupts():
    """A job in the background starts with that signal ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def interrupt_after(monkeypatch, owner, name):
    work = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a: (work(*a), signal.raise_signal(signal.SIGINT)))


@pytest.mark.parametrize(
    ("moment", "kept"), [((storage.os, "fsync"), "old"), ((Path, "replace"), "new")]
)
def test_files_that_belong_together_change_together(tmp_path, monkeypatch, moment, kept):
    paths = [tmp_path / "a", tmp_path / "b"]
    for path in paths:
        path.write_text("old")
    interrupt_after(monkeypatch, *moment)
    with pytest.raises(KeyboardInterrupt), storage.replacing_together(*paths) as temporaries:
        [temporary.write_text("new") for temporary in temporaries]
    assert [path.read_text() for path in tmp_path.iterdir()] == [kept, kept]


@pytest.mark.parametrize("step", ["add", "keep"])
def test_an_interrupted_update_leaves_a_sound_index(monkeypatch, step):
    index = Index.build(X[1:])
    interrupt_after(monkeypatch, Exact, step)
    with pytest.raises(KeyboardInterrupt):
        index.add(X[0]) if step == "add" else index.remove("0")
    assert index.search(X[5], 100).ids[0, 0] == "4"
    assert len(index) == (40 if step == "add" else 38)


def test_two_writes_of_one_file_do_not_mix(tmp_path):
    target = tmp_path / "a[1]"
    with storage.replacing(target) as slow:
        slow.write_text("slow")
        with storage.replacing(target) as quick:
            quick.write_text("quick")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["slow"]


def test_windows_waits_for_a_reader(tmp_path, monkeypatch):
    replace, refusals = Path.replace, [PermissionError(13, "in use")] * 2

    def reluctant(*paths):
        if refusals:
            raise refusals.pop()
        return replace(*paths)

    monkeypatch.setattr(Path, "replace", reluctant)
    monkeypatch.setattr(sys, "platform", "win32")
    with storage.replacing(tmp_path / "a") as temporary:
        temporary.write_text("new")
    assert (tmp_path / "a").read_text() == "new"


@pytest.mark.parametrize(
    "line",
    [
        "transform parts -m m.npz -o parts/part-0.npy",
        "embed parts -m m.npz -o m.npz",
        "duplicates photos -o photos/metadata.csv",
        "index photos -o photos/cat/00.png",
    ],
)
@pytest.mark.filterwarnings("ignore:.*whatever its name says")
@pytest.mark.slow
def test_no_output_replaces_what_is_read(mxl, photos, line):
    fit(X, np.arange(40) % 4, holdout="none", steps=2, progress=False).save("m.npz")
    Path("parts").mkdir()
    for number in range(2):
        np.save(f"parts/part-{number}", X[number::2])
    (photos / "metadata.csv").write_text("file_name,label\ncat/00.png,a\n")
    before = (output := Path(line.split()[-1])).read_bytes()
    result = CliRunner().invoke(main, line.split())
    assert (result.exit_code, "is also an input" in result.stderr) == (1, True)
    assert output.read_bytes() == before


def test_a_default_output_keeps_the_earlier_file_beside_it(mxl, arrays):
    versions = []
    for data in ("train.npz", "test.npz", "train.npz --label x"):
        mxl(f"index {data}")
        versions.append(Path("index.safetensors").read_bytes())
    mxl("index train.npz -o index.safetensors")
    assert [path.read_bytes() for path in sorted(Path().glob("index.?.*"))] == versions[:2]


@pytest.mark.parametrize(
    "twice", ["--split a --split b", "--tune --no-tune", "--set a=1 --set a=2"]
)
def test_no_value_of_an_option_is_dropped(twice):
    result = CliRunner().invoke(main, ["fit", "photos", *twice.split()])
    assert (result.exit_code, "twice" in result.stderr) == (2, True)


def test_files_name_no_folder_above_them_and_move_with_their_photos(mxl, photos, tmp_path):
    (tmp_path / "secret/out").mkdir(parents=True)
    photos.rename("secret/photos")
    Path("secret/photos/cat/broken.png").write_bytes(b"?")
    mxl("index secret/photos --skip-damaged -o secret/out/index")
    mxl("embed secret/photos --skip-damaged -o secret/rows.npz")
    assert b"secret" not in Path("secret/out/index").read_bytes()
    assert "secret" not in str([array.tolist() for array in np.load("secret/rows.npz").values()])
    Path("secret").rename("moved")
    for files in (
        Index.load("moved/out/index")._contents.catalogue.items.files,
        read("moved/rows.npz").files,
    ):
        assert Path(files[-1]).samefile("moved/photos/eel/11.png")


def test_an_output_beside_the_images_can_be_written_again(mxl, photos):
    mxl("index photos -o photos/index.safetensors")
    assert "replaces" in mxl("index photos -o photos/index.safetensors").stdout


@pytest.mark.parametrize("call", ["fit", "partial_fit"])
@pytest.mark.slow
def test_an_interrupted_estimator_goes_on_as_if_it_had_not_been_called(monkeypatch, call):
    labels, options = np.arange(40) % 4, {"holdout": "none", "overrides": {"steps": 3}}
    stopped, other = (MetricLearner(**options, random_state=0).fit(X, labels) for _ in range(2))
    with monkeypatch.context() as patch:
        interrupt_after(patch, MXL, "step")
        with pytest.raises(KeyboardInterrupt):
            getattr(stopped, call)(X[:12] + 1, labels[:12])
    points = (one.partial_fit(X[:8] - 1, labels[:8]).transform(X) for one in (stopped, other))
    np.testing.assert_array_equal(*points)
