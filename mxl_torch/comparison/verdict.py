"""Whether to deploy a metric, or which of several is best, in a few plain sentences."""

from mxl_torch.comparison.scored import Scored
from mxl_torch.metric.summary import score_name


def verdict(scored: Scored) -> tuple[str, str]:
    """A piece of advice, and its reasons."""
    if scored.named:
        return _among_several(scored)
    first = {name: f"{one.columns['recall@1'].mean():.1%}" for name, one in scored.by_query.items()}
    if not scored.metric:
        return "No metric was given.", (
            f"The first answer is right for {first['cosine']} of the queries by cosine distance, "
            f"and for {first['euclidean']} by Euclidean distance."
        )
    if scored.on_training_data:
        return "These scores cannot tell whether to deploy the metric.", (
            "The metric was trained on these rows, so its scores are too good. "
            "Evaluate on other data."
        )
    hit, ranking = (scored.gain("learned", key) for key in ("recall@1", scored.headline))
    reasons = [
        f"With the metric, the first answer is right for {first['learned']} of the queries, "
        f"against {first[scored.baseline]} without it.",
        "That difference could be chance"
        if hit.low <= 0 <= hit.high
        else f"That {'gain' if hit.low > 0 else 'loss'} is too large to be chance",
    ]
    if ranking.low > 0:
        reasons[1] += (
            f", {'and' if hit.low > 0 else 'but'} the whole list of answers is clearly better"
        )
    reasons[1] += "."
    worse = _worse(scored, "learned")
    reasons.append(
        f"What got worse: {'; '.join(worse)}." if worse else "Nothing got clearly worse."
    )
    if hit.high < 0 or (ranking.high < 0 and hit.low <= 0):
        advice = "Do not deploy the metric: it makes the search worse."
    elif hit.low <= 0 and ranking.low <= 0:
        advice = "Keep the search as it is: the metric shows no clear gain."
    elif worse:
        advice = "Deploy the metric, unless what got worse matters more to you."
    else:
        advice = "Deploy the metric: it makes the search better."
    return advice, " ".join(reasons)


def _among_several(scored: Scored) -> tuple[str, str]:
    first, key = scored.title(scored.baseline), scored.headline
    if seen := scored.on_training_data:
        return "These scores cannot tell which is best.", (
            f"These rows were used to train {' and '.join(map(scored.title, seen))}. "
            "Evaluate on other data."
        )
    gains = {name: own[key] for name, own in scored.gains.items()}
    reasons = [f"{score_name(key)} is {scored.means[scored.baseline][key]:.1%} for {first}."]
    for name, (value, low, high) in gains.items():
        chance = "could be chance" if low <= 0 <= high else "is too large to be chance"
        reasons.append(
            f"For {scored.title(name)} it is {scored.means[name][key]:.1%}, and that "
            f"{'difference' if low <= 0 <= high else 'gain' if value > 0 else 'loss'} {chance}."
        )
        if low > 0 and (worse := _worse(scored, name)):
            reasons.append(f"What got worse with it: {'; '.join(worse)}.")
    better = sorted((name for name in gains if gains[name].low > 0), key=gains.__getitem__)
    advice = f"None has a clearly better {score_name(key)} than {first}."
    if better:
        names = ", ".join(map(scored.title, better[::-1]))
        advice = f"{score_name(key)} is clearly better for {names} than for {first}."
    return advice if gains else f"Only {first} was given.", " ".join(reasons)


def _worse(scored: Scored, name: str) -> list[str]:
    """Each score that clearly falls, among all the queries or else for known or new classes."""
    parts = {"": scored} | {
        f" for {kind} classes": one for kind, one in scored.known_and_new.items()
    }
    found: dict[str, str] = {}
    for key in (key for key in dict.fromkeys(["recall@1", *scored.keys]) if key != "r_precision"):
        for whom, part in parts.items():
            if (gain := part.gain(name, key)).high < 0:
                what = "the whole list of answers"
                if key.startswith("recall@"):
                    depth = key.removeprefix("recall@")
                    what = (
                        "the first answer"
                        if depth == "1"
                        else f"finding a match in the first {depth}"
                    )
                found.setdefault(what, f"{what}{whom}, by {-100 * gain.value:.1f} points")
    if scored.cosine_is_better:
        found["cosine"] = "plain cosine distance would give a better list of answers"
    return list(found.values())
