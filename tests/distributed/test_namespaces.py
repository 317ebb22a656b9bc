"""Two nodes that share no loopback, as two machines do not."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from mxl_torch import evaluate, load

ALONE = ["unshare", "--map-root-user", "--net"]


@pytest.mark.slow
@pytest.mark.usefixtures("arrays")
def test_two_nodes_fit_together_once_gloo_is_told_their_interface(tmp_path):
    trial = " ".join([*ALONE, "ip link add cable type veth"])
    if subprocess.run(trial, shell=True, capture_output=True).returncode:
        pytest.skip("this machine lets no test make network namespaces")
    script = Path(__file__).with_name("two_namespaces.sh")
    done = subprocess.run(
        [*ALONE, "sh", script, sys.executable, "fit", "train.npz", "--checkpoint", "progress"],
        cwd=tmp_path,
        env=os.environ | {"OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert b'number of processes\\": 2' in (tmp_path / "progress").read_bytes()
    test, metric = np.load(tmp_path / "test.npz"), load(tmp_path / "metric.safetensors")
    assert evaluate(metric.transform(test["signatures"]), test["labels"])["map@r"] > 0.9
