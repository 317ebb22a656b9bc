"""A comparison in words: the table for a terminal, and the sentences that the page shares."""

import textwrap
from typing import Any

import numpy as np

from mxl_torch._reports.terminal import visible
from mxl_torch.comparison.findings import Findings
from mxl_torch.comparison.naming import Naming
from mxl_torch.comparison.scored import Scored
from mxl_torch.comparison.verdict import verdict
from mxl_torch.data.images.records import encoder_name
from mxl_torch.metric.summary import DISTANCE_NAMES, score_name
from mxl_torch.retrieval.scoring.intervals import are_draws

_CONFUSIONS = 5  # on a terminal
AMONG_THEMSELVES = (
    "Above, the queries search the training rows, as they would in use. Here they search each "
    "other instead:"
)


def as_text(
    found: Findings,
    deployed: Findings | None,
    thresholds: list[dict[str, float]],
    sizes: list[dict[str, Any]],
) -> str:
    """The verdict and one table for the search that would be deployed, and then the details."""
    scored, first = found.scored, (deployed or found).scored
    advice, reasons = verdict(first)
    opening, lines = [advice, *textwrap.wrap(visible(reasons), 100), "", *_scores(first)], []
    for one in filter(None, (deployed, found)):
        if deployed and one is found:
            lines += ["", AMONG_THEMSELVES, *_scores(scored)]
        for name, part in one.scored.known_and_new.items():
            lines += ["", f"{kind_of_queries(name, part)}:", *_table(part)]
        lines += _extras(one)
    if thresholds:
        plain = f"{scored.baseline.capitalize()} finds"
        rows = [["Rate", "Threshold", "Rate here", "Matches found", plain]]
        for tried in thresholds:
            rates = f"{tried['rate']:g}", f"{tried['threshold']:.5g}", f"{tried['achieved']:.2g}"
            rows.append([*rates, *(f"{100 * tried[key]:.1f}%" for key in ("found", "plain"))])
        lines += ["", *_aligned(rows, 8, 17)]
        lines.append("A rate is the share of the non-matching pairs within the threshold.")
    if sizes:
        lines += ["", *_aligned(size_table(scored, sizes), 8, 17), size_method(scored, sizes)]
    details = ["", "Details", "-------", *lines[1:]] if lines else []
    return "\n".join(map(visible, opening + details))


def size_table(scored: Scored, sizes: list[dict[str, Any]]) -> list[list[str]]:
    """A row for each rank, under a row of the dtypes."""
    dtypes, ranks = ([*dict.fromkeys(size[key] for size in sizes)] for key in ("dtype", "rank"))
    cells = {
        (size["rank"], size["dtype"]): f"{100 * size[scored.headline]:.1f} ({size['bytes']:,} B)"
        for size in sizes
    }
    rows = ([f"{rank:,}", *(cells.get((rank, dtype), "") for dtype in dtypes)] for rank in ranks)
    return [["Rank", *dtypes], *rows]


def size_method(scored: Scored, sizes: list[dict[str, Any]]) -> str:
    text = f"{score_name(scored.headline)} and the bytes for an item, as small vectors"
    if (count := sizes[0]["queries"]) < len(scored.rows):
        text += f", for {count:,} random queries"
    lower = sizes[-1]["rank"] < sizes[0]["rank"]
    return f"{text}.{' Lower ranks are estimates; to get one, fit with it.' if lower else ''}"


def _extras(found: Findings) -> list[str]:
    lines = []
    if naming := found.naming:
        lines += ["", accuracy(naming)]
        said = "  {count:,} of {queries:,} {label} were taken for {taken_for}"
        lines += [said.format(**pair) for pair in naming.confused[:_CONFUSIONS]]
    if expanded := found.expanded:
        lines += ["", f"{expansion(expanded)}:", *_scores(expanded)[:-1], expansion_gain(found)]
        for name, part in found.known_and_new.items():
            lines.append(f"  {name.capitalize()} classes. {expansion_gain(part)}")
    return lines


def accuracy(naming: Naming) -> str:
    """How often the nearest labelled item names a query rightly."""
    names = {name: in_a_sentence(naming.scored, name) for name in naming.accuracy}
    listed = ", ".join(f"{names[key]} {100 * value:.1f}%" for key, value in naming.accuracy.items())
    confused = (
        f" Most confused under {_under(naming.scored, naming.distance)}:" if naming.confused else ""
    )
    return f"Accuracy of naming a query after its nearest item: {listed}.{confused}"


def in_a_sentence(scored: Scored, name: str) -> str:
    """A distance's title, without a capital that only a heading needs."""
    distance = scored.distances[name]
    return distance.title if distance.named else DISTANCE_NAMES.get(name, distance.title.lower())


def _under(scored: Scored, name: str) -> str:
    return in_a_sentence(scored, name) + ("" if name in scored.named else " distance")


def expansion(expanded: Scored) -> str:
    return f"With items and queries drawn towards their {expanded.expand} nearest items"


def expansion_gain(found: Findings) -> str:
    """What expansion itself changes."""
    name, gains = found.expansion_gains()
    changes = " and ".join(
        f"{score_name(key)} by {100 * value:+.1f} ({100 * low:+.1f} to {100 * high:+.1f})"
        for key, (value, low, high) in gains.items()
    )
    return f"Under {_under(found.scored, name)}, expansion changes {changes}."


def kind_of_queries(name: str, part: Scored) -> str:
    """What the ``"known"`` or the ``"new"`` queries are."""
    assert part.search.classes is not None
    count = len(np.unique(part.search.classes[part.rows]))
    classes = f"{count:,} {name} class{'es' if count > 1 else ''}"
    whose = ("every" if name == "known" else "no") if part.named else "the"
    trained = "was trained on" if name == "known" or part.named else "never saw"
    return f"{len(part.rows):,} of the queries are of {classes}, which {whose} metric {trained}"


def _scores(scored: Scored) -> list[str]:
    return [*_table(scored), *([gain_method(scored)] if scored.gains else []), setting(scored)]


def score_rows(scored: Scored, plus_minus: str) -> list[list[str]]:
    """Each distance's title and scores, with the margins of any sample."""

    def cell(means: dict[str, float], key: str) -> str:
        margin = means.get(f"{key}_margin")
        more = "" if margin is None else f" {plus_minus}{100 * margin:.1f}"
        return f"{100 * means[key]:.1f}{more}"

    return [
        [scored.title(name), *(cell(means, key) for key in scored.keys)]
        for name, means in scored.means.items()
    ]


def _table(scored: Scored) -> list[str]:
    rows = [["%", *map(score_name, scored.keys)], *score_rows(scored, "+-")]
    for name, gains in scored.gains.items():
        titles = f"Gain of {scored.title(name)}" if scored.named else "Gain", "  from", "  to"
        for title, values in zip(titles, zip(*gains.values(), strict=True), strict=True):
            rows.append([title, *(f"{100 * value:+.1f}" for value in values)])
    return _aligned(rows, max(10, *(len(row[0]) for row in rows)), 13)


def _aligned(rows: list[list[str]], first: int, rest: int) -> list[str]:
    return [f"{row[0]:<{first}}" + "".join(f"{cell:>{rest}}" for cell in row[1:]) for row in rows]


def draws(scored: Scored) -> str:
    """What a gain's interval counts."""
    counted = [
        f"{len(np.unique(codes)):,} {name}"
        for name, codes in scored.shared.items()
        if are_draws(codes)
    ]
    return " or ".join(counted) or "queries"


def gain_method(scored: Scored) -> str:
    """What the gain is over, and what its interval counts."""
    baseline = scored.title(scored.baseline)
    text = (
        f"Each gain is over {baseline}, on the same queries."
        if scored.named
        else f"{scored.title('learned')} is the search with the metric, and {baseline} the search "
        "without it."
    )
    text += (
        " Under the gain is the range in which the true one very likely lies "
        f"(its 95% interval across the {draws(scored)})."
    )
    if scored.metric and scored.metric._frozen:
        text += " Frozen, for comparison only, is a metric without any tuning of the encoder."
    if scored.cosine_is_better:
        text += (
            f" Plain cosine distance has a better {score_name(scored.headline)} than the metric."
        )
    return text


def setting(scored: Scored) -> str:
    """What searched what."""
    scores, search = scored.first, scored.search
    count = f"{len(scores.rows):,} {'random queries' if scores.sampled else 'queries'}"
    if search.gallery is not None:
        text = f"{count}, each against a gallery of {len(search.gallery):,} items."
    elif search.answer_key.hidden:
        text = f"{count} among {len(search.queries):,} items."
    else:
        text = f"{count}, each against the other {len(search.queries) - 1:,} items."
    if scores.skipped:
        text += f" {scores.skipped:,} more have no match and are left out."
    return " ".join(filter(None, [text, hidden(scored), _plain_rows(scored)]))


def _plain_rows(scored: Scored) -> str:
    """Among named entries, what was scored by a plain distance."""
    if len(scored.distances) > len(scored.named) > 0:
        return f"The plain distances are on the signatures of {scored.title(scored.baseline)}."
    for name in (name for name in scored.named if name not in scored.metrics):
        distance = DISTANCE_NAMES[scored.distances[name].form]
        return f"Embeddings without a metric are scored by {distance} distance."
    return ""


def hidden(scored: Scored) -> str:
    """Why some items were not searched, if any were not."""
    if not (rule := scored.search.answer_key.hidden):
        return ""
    if scored.search.gallery is None:
        return "The classes join two kinds of rows, so each kind searched only the other."
    return (
        f"{np.count_nonzero(rule.links()):,} are in the gallery under the same id, "
        "and were kept from finding themselves."
    )


def subject(scored: Scored) -> dict[str, str]:
    """What the signatures and their classes are, under a heading for each."""
    facts, metric = {}, scored.metric
    for name in scored.named or [*scored.distances][-1:]:
        own = scored.distances[name]
        queries = own.search.queries
        record = queries.source.get("encoder") or (own.metric and own.metric.source.get("encoder"))
        encoder = encoder_name(record) if record else "not recorded"
        heading = f"Encoder of {own.title}" if own.named else "Encoder"
        facts[heading] = f"{encoder} ({queries.signatures.shape[1]:,} dimensions)"
    if (classes := scored.search.classes) is not None:
        text = f"{len(np.unique(classes[scored.rows])):,} classes among the queries"
        if metric and (learned := metric.info.get("classes")):
            text += f"; the metric was learned from {learned:,}"
        facts["Classes"] = text
    return facts
