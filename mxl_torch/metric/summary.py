"""What a fit found, in words."""

from mxl_torch.metric.learned import Metric

SCORE_NAMES = {
    "map@r": "MAP@R",
    "r_precision": "R-precision",
    "ranked_first": "ranked first",
    "reciprocal_rank": "reciprocal rank",
}
_SHOWN = (
    *("form", "loss", "normalize", "standardize", "kernel_input", "gamma", "shrinkage"),
    *("max_trace", "temperature", "lr", "steps", "blend"),
)


def score_name(key: str) -> str:
    """How a score's key is written for people."""
    return SCORE_NAMES.get(key, key.capitalize())


def summary(metric: Metric) -> str:
    """The held-out scores before and after, what was chosen, and what to try instead."""
    info, lines = metric.info, []
    if held := info["held_out"]:
        # A metric from a release with one form was compared with Euclidean distance alone.
        baseline = held.get("baseline", "euclidean")
        changes = ", ".join(
            f"{score_name(key)} {100 * before:.1f} -> {100 * held['learned'][key]:.1f}"
            for key, before in held[baseline].items()
        )
        against = ", against cosine distance" * (baseline == "cosine")
        lines.append(f"Held-out {held['kind']} ({held['queries']:,} queries){against}: {changes}")
    elif info["settings"]["holdout"] == "none":
        lines.append("Nothing was held out, so the gain is unchecked.")
    else:
        lines.append("There is too little data to hold any out, so the gain is unchecked.")
    if info["gain"] is False:
        name = "Euclidean" if metric.form == "linear" else "plain cosine"
        reduced = f" on {metric.rank} principal components" * bool(info["settings"]["rank"])
        lines.append(f"No gain beyond chance was found. The metric is {name} distance{reduced}.")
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
    return "\n".join(lines + (_remarks(metric) if held and "forms" in held else []))


def _remarks(metric: Metric) -> list[str]:
    """How the forms compared, and where another call would serve better."""
    info, held, lines = metric.info, metric.info["held_out"], []
    first_hit, ranking = held["learned"]
    key = ranking if info["settings"]["target"] == "map" else first_hit

    def figure(scores: dict[str, float] | None) -> str:
        return "dropped early" if scores is None else f"{100 * scores[key]:.1f}"

    if len(held["forms"]) > 1:
        rivals = {"Euclidean": held["euclidean"], "plain cosine": held["cosine"]} | held["forms"]
        listed = ", ".join(f"{name} {figure(scores)}" for name, scores in rivals.items())
        lines.append(f"Held-out {score_name(key)} by form: {listed}.")
    elif metric.form == "linear":
        own = held["learned" if info["gain"] else "euclidean"]
        if float(figure(held["cosine"])) > float(figure(own)):
            lines.append(
                f"Plain cosine distance beats this metric on the held-out data: {score_name(key)} "
                f'{figure(held["cosine"])} against {figure(own)}. Try form="best" (--form best).'
            )
    if metric.form == "kernel" and held["kind"] != "classes":
        advice = ' For new ones, fit with holdout="classes" (--holdout classes).'
        lines.append(
            "A kernel metric serves the classes that it was trained on."
            + advice * (held["kind"] == "items")
        )
    return lines
