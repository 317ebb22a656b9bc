"""The report's sample queries, with their neighbours before and after."""

from collections.abc import Callable
from typing import Any

import numpy as np
from PIL import Image

from mxl_torch._inputs.arrays import Array
from mxl_torch._reports.pages import thumbnail, tile
from mxl_torch.comparison.scored import Scored
from mxl_torch.data import Dataset
from mxl_torch.metric.summary import score_name
from mxl_torch.retrieval.scoring.ranking import Gallery

Pictures = Callable[[int], Image.Image]
_NEIGHBOURS = 8


def chosen_queries(scored: Scored) -> tuple[dict[int, str], str]:
    """The places of some scored queries with a heading for each, and how they were chosen."""
    name, scores = score_name(scored.headline), scored.by_query
    values = scores[scored.baseline].columns[scored.headline]

    def at(places: Array, shares: dict[str, float]) -> dict[int, str]:
        ranked = places[np.argsort(np.abs(values[places]), kind="stable")]
        picks = shares.items() if len(ranked) else ()
        return {int(ranked[round(share * (len(ranked) - 1))]): text for text, share in picks}

    if (challenger := scored.challenger) is not None:
        values = scores[challenger].columns[scored.headline] - values
    gains, losses = np.flatnonzero(values > 1e-9), np.flatnonzero(values < -1e-9)
    if challenger is None or not len(gains) + len(losses):
        shares = {"A good query": 0.75, "A poor query": 0.25, "A typical query": 0.5}
        chosen = at(np.arange(len(values)), shares)
        if challenger is not None:
            return chosen, f"No query's {name} changes, so these stand for all."
        return chosen, f"These are at the median and the quartiles of the queries' {name}."
    chosen = at(gains, {"A large gain": 0.75, "A small gain": 0.25, "A typical gain": 0.5})
    chosen = dict(sorted(chosen.items(), key=lambda item: item[1] != "A typical gain"))
    lost = at(losses, {"A typical loss": 0.5, "The worst loss": 1})
    chosen = chosen | lost if len(gains) >= len(losses) else lost | chosen
    how = (
        f"{name} rose for {len(gains):,} of the {len(values):,} queries, and fell for "
        f"{len(losses):,}."
    )
    if scored.named:
        how = f"From {scored.title(scored.baseline)} to {scored.title(challenger)}, {how}"
    if len(gains):
        how += (
            " Of the gains, a quarter are above the large one, and a quarter below the small one."
        )
    if len(losses):
        how += " Half of the losses are above the typical one."
    return chosen, how


def examples(
    scored: Scored, chosen: dict[int, str], pictures: Pictures | None
) -> list[dict[str, Any]]:
    """Those queries, as the page shows them."""
    search, key, asking = scored.search, scored.headline, scored.rows[list(chosen)]
    names = [name for name in (scored.baseline, scored.challenger) if name is not None]

    def shown_as(dataset: Dataset, row: int, mark: str) -> dict[str, Any]:
        picture = {"picture": thumbnail(pictures(row))} if pictures else {}
        return tile(dataset, row, mark=mark, **picture)

    def neighbours(name: str) -> list[list[dict[str, Any]]]:
        own, lists = scored.distances[name], []
        gallery = Gallery(own.points(own.search.items), search.answer_key, len(asking))
        distances = gallery.distances(own.place(own.search.queries.signatures[asking]))
        search.answer_key.leave_out(distances, np.inf, asking, None)
        for query, found in zip(asking, distances, strict=True):
            rows = found.argsort(kind="stable")[: min(_NEIGHBOURS, np.isfinite(found).sum())]
            [hits] = search.answer_key.relevance.matches(query[None], rows)
            marks = zip(rows, np.where(hits, "hit", "miss").tolist(), strict=True)
            lists.append([shown_as(search.items, *marked) for marked in marks])
        return lists

    def figures(place: int) -> str:
        values = (f"{100 * scored.by_query[name].columns[key][place]:.0f}" for name in names)
        return f"{score_name(key)} " + " \N{RIGHTWARDS ARROW} ".join(values)

    found = {scored.title(name): neighbours(name) for name in names}
    return [
        {
            "place": heading,
            "figures": figures(place),
            "query": shown_as(search.queries, asking[number], "query"),
            "lists": {name: lists[number] for name, lists in found.items()},
        }
        for number, (place, heading) in enumerate(chosen.items())
    ]
