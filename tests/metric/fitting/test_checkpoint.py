import itertools

import numpy as np
import pytest
from fits import X, Y, fit

from mxl_torch._runtime.storage import read_container, write_container
from mxl_torch.metric.fitting.checkpoint import Checkpoint


@pytest.mark.parametrize("cores", [1, 2])
def test_a_fit_resumes_from_any_point_to_the_same_metric(cores, threads, tmp_path, monkeypatch):
    threads(cores)
    metric, offer, steps = fit(X, Y, form="linear"), Checkpoint.offer, itertools.count(1)

    def interrupt(self, *run):
        step = next(steps)
        self.every = 0 if step % 15 == 0 else 1000
        offer(self, *run)
        if step % 18 == 0:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "offer", interrupt)
    for attempt in range(40):  # noqa: B007
        try:
            resumed = fit(X, Y, form="linear", checkpoint=tmp_path / "state")
            break
        except KeyboardInterrupt:
            pass
    assert attempt > 3
    assert np.array_equal(resumed.matrix, metric.matrix)
    changes = {"seed": 1, "signatures": X + 1, "labels": Y[::-1] // 2, "form": "best"}
    for key, value in changes.items():
        changed, name = {key: value}, key.replace("labels", "supervision")
        with pytest.raises(ValueError, match=f"state: .* differs in its {name}"):
            fit(
                **{"signatures": X, "labels": Y, "form": "linear"} | changed,
                checkpoint=tmp_path / "state",
            )


def test_a_run_saved_along_other_axes_is_trained_again(tmp_path):
    """As on a machine that reduces wide signatures differently, where it would be nonsense."""
    wide, path = X @ np.random.default_rng(0).normal(size=(8, 300)), tmp_path / "state"
    options = {"form": "linear", "holdout": "none", "steps": 8, "checkpoint": path}
    unbroken = fit(wide, Y, **options)
    arrays, header = read_container(path, "checkpoint", 4)
    write_container(
        path,
        "checkpoint",
        4,
        arrays | {"0/directions": arrays["0/directions"][::-1].copy()},
        header,
    )
    np.testing.assert_allclose(fit(wide, Y, **options).matrix, unbroken.matrix, atol=1e-6)
