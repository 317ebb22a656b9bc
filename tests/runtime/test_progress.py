import re

import numpy as np
import pytest
from references import blobs

from mxl_torch import fit
from mxl_torch._runtime import progress


@pytest.fixture(autouse=True)
def every_move_is_drawn(monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", 0)
    monkeypatch.setattr(progress, "_INTERVAL", 0)


def assert_one_forward_bar(text):
    shares = [int(share) for share in re.findall(r"(\d+)%\|", text)]
    assert shares == sorted(shares)
    assert shares[0] < 10
    assert 85 <= shares[-1] <= 100
    assert "\x1b[A" not in text  # which a second bar would need, to get back to its line


@pytest.mark.slow
@pytest.mark.parametrize("form", ["linear", "best"])
def test_a_fit_only_moves_forward(capsys, form):
    fit(*blobs(), form=form)
    assert_one_forward_bar(capsys.readouterr().err)


@pytest.mark.slow
def test_each_command_has_one_bar_for_all_its_stages(mxl, photos):
    for line in [
        "embed photos -o rows.npz",
        "fit photos --image-size 4 --set steps=5 --report report.html",
        "eval photos -m metric.safetensors",
        "index photos -m metric.safetensors",
        "search index.safetensors photos/cat photos/dog",
        "transform photos -m metric.safetensors -o vectors.npy",
        "duplicates photos -m metric.safetensors",
    ]:
        assert_one_forward_bar(mxl(line).stderr)
        assert "%|" not in mxl(f"{line} --quiet").stderr


def test_tasks_share_what_is_left(capsys):
    with progress.showing(True):
        with progress.portion(0.5):
            progress.Task("first", 4, share=0.4).advance(2)
            progress.Task("second", 1).advance(5)
        progress.Task("third", 2).advance()
    shown = re.findall(r"(\d+)%\|", capsys.readouterr().err)
    assert np.unique(list(map(int, shown))).tolist() == [0, 10, 50, 75]


def test_a_log_gets_a_line_now_and_then(tmp_path, monkeypatch):
    with (tmp_path / "log").open("w") as log:
        monkeypatch.setattr("sys.stderr", log)
        with progress.showing(True):
            task = progress.Task("work", 500, "rows")
            for _ in range(500):
                task.advance()
    [line] = (tmp_path / "log").read_bytes().splitlines()
    assert re.match(rb"work: +0%.* 0 of 500 rows$", line)
