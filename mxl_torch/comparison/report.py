"""The page on what a metric changes."""

from typing import Any

import numpy as np
import torch

from mxl_torch._reports.pages import Page
from mxl_torch.comparison import wording
from mxl_torch.comparison.charts import colours, recall_chart, spectrum_chart
from mxl_torch.comparison.examples import Pictures, chosen_queries, examples
from mxl_torch.comparison.findings import Findings
from mxl_torch.comparison.scored import CURVE, Scored
from mxl_torch.comparison.verdict import verdict
from mxl_torch.metric.summary import score_name, summary

_CLASSES = 5
_MEANINGS = {
    "recall@1": "How often the first result is a match",
    "r_precision": "For a query with R matches, the share of its first R results that match",
    "map@r": "Like R-precision, but matches count more the earlier they come",
    "map": "Mean average precision: like MAP@R, but over the whole list of results",
    "ndcg@10": "How good the first ten results are, against the best possible order",
    "mrr": "The mean of 1 divided by the place of the first match",
}


def report(
    found: Findings,
    deployed: Findings | None,
    thresholds: list[dict[str, float]],
    sizes: list[dict[str, Any]],
    title: str = "",
    remark: str = "",
    pictures: Pictures | None = None,
) -> Page:
    """``pictures`` gives each row's image, for rows that search each other and have no files."""
    other, found = (found, deployed) if deployed else (None, found)
    scored, search, metric = found.scored, found.scored.search, found.scored.metric
    advice, reasons = verdict(scored)
    ks = [k for k in CURVE if k < len(search.items) + (search.gallery is not None)]
    recalls = {
        name: [scores.columns[f"recall@{k}"].mean() for k in ks]
        for name, scores in scored.by_query.items()
    }
    chosen, choice = chosen_queries(scored)
    colour = colours([*scored.distances], scored.named)
    values: dict[str, Any] = {
        "subject": wording.subject(scored),
        "advice": advice,
        "reasons": reasons,
        "remark": remark,
        "baseline": wording.in_a_sentence(scored, scored.baseline),
        "table": _table(scored),
        **_parts(found),
        "other": other and _table(other.scored) | _parts(other) | {"why": wording.AMONG_THEMSELVES},
        "thresholds": thresholds,
        "sizes": sizes and wording.size_table(scored, sizes),
        "size_method": sizes and wording.size_method((other or found).scored, sizes),
        "recall_chart": recall_chart(ks, recalls, colour),
        "legend": [(scored.title(name), colour[name]) for name in recalls],
        "choice": choice,
        "examples": examples(scored, chosen, pictures),
    }
    if metric:
        weight = metric._projection.affine[-1].components
        spectrum = np.ones(metric.dim) if weight is None else torch.linalg.svdvals(weight).numpy()
        values |= {
            "spectrum_chart": spectrum_chart(spectrum**2),
            "classes": _classes(scored),
            "fitting": summary(metric).splitlines() if metric.info else [],
        }
    return Page("scores", title or str(search.queries._path or ""), values)


def _parts(found: Findings) -> dict[str, Any]:
    known_and_new = {
        name: _table(part) | {"setting": f"{wording.kind_of_queries(name, part)}."}
        for name, part in found.scored.known_and_new.items()
    }
    return {"known_and_new": known_and_new, "extra": _extras(found)}


def _table(scored: Scored) -> dict[str, Any]:
    rows = [
        {
            "name": score_name(key),
            "meaning": _MEANINGS.get(key)
            or f"How often a match is among the first {key.partition('@')[2]} results",
            "means": {name: means[key] for name, means in scored.means.items()},
            "gains": {name: gains[key] for name, gains in scored.gains.items()},
        }
        for key in scored.keys
    ]
    method = wording.gain_method(scored) if scored.gains else ""
    titles = {name: scored.title(name) for name in scored.means}
    table = {"rows": rows, "titles": titles, "named": bool(scored.named)}
    return table | {"setting": wording.setting(scored), "method": method}


def _extras(found: Findings) -> dict[str, Any]:
    extras: dict[str, Any] = {}
    if found.naming:
        extras |= {"accuracy": wording.accuracy(found.naming), "confused": found.naming.confused}
        extras["rates"] = found.naming.rates
    if found.expanded:
        setting = f"{wording.expansion(found.expanded)}. {wording.expansion_gain(found)}"
        extras["expanded"] = _table(found.expanded) | {"setting": setting}
    return extras


def _classes(scored: Scored) -> dict[str, list[tuple[str, int, float, float]]]:
    """The name, queries and MAP@R before and after, of the classes at each end of the gains."""
    if scored.search.queries.labels is None or scored.headline != "map@r":
        return {}
    scores = scored.by_query
    names, codes, counts = np.unique(
        scored.search.queries.labels[scores["learned"].rows],
        return_inverse=True,
        return_counts=True,
    )
    before, after = (
        np.bincount(codes, scores[name].columns["map@r"]) / counts
        for name in (scored.baseline, "learned")
    )
    rows = [
        (str(names[c]), counts[c], before[c], after[c])
        for c in np.argsort(before - after, kind="stable")
    ]
    best, worst = (
        rows[: min(_CLASSES, (len(rows) + 1) // 2)],
        rows[::-1][: min(_CLASSES, len(rows) // 2)],
    )
    lost = any(row[3] < row[2] for row in worst)
    return {"Gained most": best, "Lost most, or gained least" if lost else "Gained least": worst}
