import numpy as np
import pytest
import torch
from pages import Page

from mxl_torch import Index, Metric, compare
from mxl_torch.data import Dataset


def rows(seed):
    """The first four features tell the classes apart, and the last four are noise."""
    labels, centres = np.arange(300) % 15, np.random.default_rng(0).normal(size=(15, 8))
    noise = np.random.default_rng(1 + seed).normal(size=(300, 8)) * np.repeat([0.2, 1.5], 4)
    return Dataset((centres * np.repeat([1, 0], 4))[labels] + noise, labels.astype(str))


def scaling(noise):
    return Metric(torch.zeros(8).double(), torch.diag(torch.tensor(np.repeat([1, noise], 4))))


@pytest.mark.parametrize(
    ("noise", "advice", "reason"),
    [
        (0.1, "Deploy the metric:", "That gain is too large to be chance"),
        (1.0, "Keep the search as it is", "could be chance"),
        (9.0, "Do not deploy", "What got worse: the first answer, by"),
    ],
)
def test_the_verdict_is_for_the_search_of_the_training_rows(noise, advice, reason, tmp_path):
    result = compare(rows(1), metric=scaling(noise), training=rows(0))
    result.save(tmp_path / "r.html")
    opening, _, details = " ".join(Page(tmp_path / "r.html").text).partition("Details")
    right = result.against_training.scores["learned"]["recall@1"]
    assert str(result).startswith(advice)
    assert all(said in opening for said in (advice, reason, f"right for {right:.1%}"))
    assert "The queries among themselves" in details
    assert (tmp_path / "r.html").read_text().partition("<details>")[0].count("<table>") == 1


def test_the_report_shows_what_each_rate_costs(tmp_path):
    queries = rows(1)
    compare(queries, gallery=rows(0)).save(tmp_path / "r.html")
    text = [cell for cell in Page(tmp_path / "r.html").text if cell.strip()]
    index = Index.build(rows(0))
    titles = {None: "As the chances decide (the default)", 0.2: "About 20%", 0.1: "About 10%"}
    for rate, title in titles.items():
        answers = index.identify(queries, rate)
        shown = text[text.index(title) + 1] if title in text else None
        rightly = f"{100 * (answers.labels == queries.labels).mean():.1f}"
        assert shown == (rightly if rate or answers.calibrated else None)
