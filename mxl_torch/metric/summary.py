"""What a fit found, in words."""

from typing import Any

from mxl_torch.metric.learned import Metric

SCORE_NAMES = {
    "map@r": "MAP@R",
    "map": "mAP",
    "ndcg@10": "nDCG@10",
    "mrr": "MRR",
    "r_precision": "R-precision",
    "ranked_first": "ranked first",
    "reciprocal_rank": "reciprocal rank",
}
DISTANCE_NAMES = {"euclidean": "Euclidean", "cosine": "cosine"}
_SUPERVISION = {
    ("queries", "classes"): "{queries:,} queries with a match, in {classes:,} classes.",
    ("queries",): "{queries:,} queries with a match.",
    ("classes",): "{rows:,} rows in {classes:,} classes.",
    ("tags",): "{rows:,} rows with {tags:,} tags.",
}
_LEFT_OUT = {
    "unlabelled_rows": "Rows without a label, left out",
    "unmatched_queries": "Queries without a match, left out",
    "zero_rows": "Rows of zeros, left out",
    "copies": "Exact copies of other rows, left out",
    "near_copies": "Near copies of other rows, left out",
    "dead_features": "Features that vary by no more than the others' rounding, given no weight",
}
_SHOWN = (
    *("form", "loss", "normalize", "standardize", "kernel_input", "shrinkage"),
    *("max_trace", "temperature", "lr", "steps", "blend", "gamma", "evidence"),
)


def score_name(key: str) -> str:
    """How a score's key is written for people."""
    return SCORE_NAMES.get(key, key.capitalize())


def summary(metric: Metric) -> str:
    """The held-out scores before and after, what was chosen, and what to try instead."""
    info, lines = metric.info, _data(metric.info)
    if held := info["held_out"]:
        # A metric from a release with one form was compared with Euclidean distance alone.
        baseline = held.get("baseline", "euclidean")
        against = ", against cosine distance" if baseline == "cosine" else ""
        items = held.get("gallery") or held.get("items")
        among = f" among {items:,} items" if items else ""
        for kind, figures in _parts(held).items():
            changes = ", ".join(
                f"{score_name(key)} {100 * before:.1f} -> {100 * figures['learned'][key]:.1f}"
                for key, before in figures[baseline].items()
            )
            size = f"{figures['queries']:,} queries{among}"
            lines.append(f"Held-out {kind} ({size}){against}: {changes}")
            lines += _sureness(figures, bool(info["gain"]))
        if held.get("bursts"):
            were_held = "items" in held or "gallery" in held  # a stored metric may only have told
            lines.append(
                "The rows seem to come in bursts, like several photos of one shelf, "
                + ("so those were held out whole." if were_held else "which raised these scores.")
            )
        if held.get("uneven") and info["gain"]:
            lines.append(
                "A few large classes made most of the held-out queries. If yours will be spread "
                "more evenly, the gain may not hold for them."
            )
        lines += _hidden_by_rank(metric)
    elif info["settings"]["holdout"] == "none":
        lines.append("Nothing was held out, so the gain is unchecked.")
    else:
        lines.append("There is too little data to hold any out, so the gain is unchecked.")
        lines.append("A check needs more rows, or more classes, groups or queries among them.")
    lines += _tuning(info["tuning"]) if "tuning" in info else []
    if info["gain"] is False:
        name = "Euclidean" if metric.form == "linear" else "plain cosine"
        reduced = f" on {metric.rank} principal components" if info["settings"]["rank"] else ""
        lines.append(f"No gain beyond chance was found. The metric is {name} distance{reduced}.")
        if any(low > 0 for part in _parts(held).values() for low, _ in _intervals(part).values()):
            lines.append(
                "An interval above 0 is not enough. The gain must also be far beyond what shuffled "
                "supervision gives, hold when each class counts alike, and cost no kind of query "
                "much."
            )
    else:
        chosen = {name: info["settings"].get(name) for name in _SHOWN}
        if metric.form == "linear":
            chosen["normalize"] = None
        lines.append(
            "Settings: " + ", ".join(f"{k}={v}" for k, v in chosen.items() if v is not None)
        )
        lines.append(
            f"Rank {metric.rank:,}, from {metric.dim:,} dimensions and {info['rows']:,} rows."
        )
    lines += _remarks(metric) if held and "forms" in held else []
    return "\n".join([*_verdict(info), *lines])


def _verdict(info: dict[str, Any]) -> list[str]:
    """What the check found, before its details."""
    if not (held := info["held_out"]) or "recall@1" not in held["learned"]:
        return []
    before, after = (
        held[name]["recall@1"] for name in (held.get("baseline", "euclidean"), "learned")
    )
    if not info["gain"]:
        return ["The metric shows no clear gain, so the search stays as it is.", "", "Details:"]
    low, high = _intervals(held).get("recall@1", (0, 0))
    chance = "could be chance" if low <= 0 <= high else "is too large to be chance"
    return [
        "The metric makes the search better.",
        f"With it, the first answer is right for {after:.1%} of the held-out queries, against "
        f"{before:.1%} without.",
        f"That difference {chance}.",
        *([] if low > 0 else ["The gain is in the whole list of answers."]),
        "",
        "Details:",
    ]


def joins_two_kinds(info: dict[str, Any]) -> bool:
    """Whether a fit took its labels for matches between two kinds of rows."""
    return "gallery" in (info.get("held_out") or {}) and "classes" in info and "queries" not in info


def _parts(held: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The held-out figures, under the name of what they are for."""
    if held["kind"] == "both":
        return {"items of known classes": held["known"], "new classes": held["new"]}
    return {held["kind"]: held}


def _intervals(figures: dict[str, Any]) -> dict[str, list[float]]:
    return figures.get("intervals") or {}


def _sureness(figures: dict[str, Any], gained: bool) -> list[str]:
    """The gains' intervals, and a loss that they hide. A stored metric may record neither."""
    lines = []
    if intervals := _intervals(figures):
        ends = ", ".join(
            f"{score_name(key)} {100 * low:+.1f} to {100 * high:+.1f}"
            for key, (low, high) in intervals.items()
        )
        lines.append(f"95% intervals of those gains: {ends}")
    if gained and (ten := figures.get("recall@10")) and ten["interval"][1] < 0:
        lines.append(
            f"Recall@10 falls from {100 * ten['baseline']:.1f} to {100 * ten['learned']:.1f}: "
            "when the first result is wrong, the next ones more often are too."
        )
    return lines


def _tuning(facts: dict[str, Any]) -> list[str]:
    """What became of the encoder's last block."""
    lines = [f"The encoder's last block stays as it is: {facts.get('cause')}."]
    if facts["kept"]:
        lines = [f"The encoder's last block was tuned on {facts['photos']:,} photos."]
    for side, figures in facts.get("held_out", {}).items():
        changes = ", ".join(
            f"{score_name(key)} {100 * before:.1f} -> {100 * figures['tuned'][key]:.1f}"
            for key, before in figures["frozen"].items()
        )
        lines.append(f"  From frozen to tuned, for {side} classes: {changes}")
    return lines


def _hidden_by_rank(metric: Metric) -> list[str]:
    held, lines = metric.info["held_out"], []
    if whole := held.get("unreduced"):
        name = max(whole, key=lambda name: [*whole[name].values()][::-1])
        scores = ", ".join(f"{score_name(k)} {100 * v:.1f}" for k, v in whole[name].items())
        kept = f"{metric.rank:,} principal component{'s' if metric.rank > 1 else ''}"
        lines.append(
            f"The plain distance there is cut to {kept}. On all "
            f"{metric.dim:,} dimensions, {DISTANCE_NAMES[name]} distance has {scores}."
        )
        if any(whole[name][key] > score + 0.01 for key, score in held["learned"].items()):
            lines[-1] += " A higher rank would lose less of that."
    return lines


def _data(info: dict[str, Any]) -> list[str]:
    """What the supervision was taken for, and what was left out of it."""
    held, lines = info["held_out"] or {}, []
    for keys, text in _SUPERVISION.items():
        if all(key in info for key in keys):
            lines.append(text.format(**info))
            break
    if info.get("marks"):
        lines.append(f"Marked pairs, added to the labels: {info['marks']:,}.")
    for key, text in _LEFT_OUT.items():
        if info.get(key) and not ("copies" in key and info.get("only_copies")):
            lines.append(f"{text}: {info[key]:,}.")
    if info.get("only_copies"):
        lines.append("Without its copies the data has nothing to compare, so they were kept.")
    if joins_two_kinds(info):
        lines.append("The classes join two kinds of rows, so each kind searched the other.")
    if held.get("whole_groups") is False:
        lines.append(
            "The groups are too few to hold any out, so the check is for new items in these groups."
        )
    return lines


def _remarks(metric: Metric) -> list[str]:
    """Where another call would serve better."""
    held, lines = metric.info["held_out"], []
    first_hit, ranking = held["learned"]
    key = ranking if metric.info["settings"]["target"] == "map" else first_hit
    ours = held["learned" if metric.info["gain"] else "euclidean"]
    is_linear = metric.form == "linear" and held["baseline"] == "euclidean"
    if is_linear and round(held["cosine"][key], 3) > round(ours[key], 3):
        lines.append(
            f"Plain cosine distance beats this metric on the held-out data: {score_name(key)} "
            f'{100 * held["cosine"][key]:.1f} against {100 * ours[key]:.1f}. Try form="best" '
            "(--form best)."
        )
    if metric.form in ("hybrid", "kernel") and held["kind"] == "items":
        lines.append(
            f"No class was held out, so this {metric.form} metric is for the classes that it was "
            "trained on, and may harm a search for new ones."
        )
    return lines
