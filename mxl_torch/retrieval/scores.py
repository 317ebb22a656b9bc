"""`evaluate`: retrieval scores, a block of queries at a time."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from mxl_torch.inputs import (
    Array,
    as_signatures,
    as_text,
    check_classes,
    check_count,
    class_codes,
    pieces,
)
from mxl_torch.processes import Team
from mxl_torch.retrieval.formulas import score_keys
from mxl_torch.retrieval.neighbours import check_backend
from mxl_torch.retrieval.ranking import SPARE, Gallery
from mxl_torch.retrieval.relevance import SameClass

# faiss keeps a heap for each query, which is slower than sorting whole rows once the ranking is
# deeper than about this share of the gallery.
_SHORTLIST_SHARE = 1 / 100


@dataclass(frozen=True)
class QueryScores:
    """The scores of each query that has a relevant item."""

    rows: Array
    columns: dict[str, Array]
    skipped: int
    sampled: bool

    def summary(self) -> dict[str, float]:
        """What `evaluate` returns."""
        summary = {name: float(column.mean()) for name, column in self.columns.items()}
        for name, column in self.columns.items() if self.sampled else ():
            summary[f"{name}_margin"] = float(1.96 * column.std() / max(1, len(column) - 1) ** 0.5)
        return summary | {"queries": len(self.rows), "skipped_queries": self.skipped}


def evaluate(
    signatures: Any,
    labels: Any,
    *,
    gallery: Any = None,
    gallery_labels: Any = None,
    ks: Sequence[int] = (1, 5, 10),
    sample: int | None = None,
    seed: int = 0,
    backend: str = "faiss",
    distributed: bool = False,
) -> dict[str, float]:
    """Score retrieval by Euclidean distance. For a learned metric, ``transform`` the rows first.

    Args:
        signatures: ``(n, d)`` queries, as an array or tensor.
        labels: ``(n,)`` classes of any type. An item is relevant to a query of its class.
        gallery: ``(m, d)`` items to search. Without it, each query searches the other queries.
        gallery_labels: ``(m,)`` classes of the gallery.
        ks: The depths of Recall@k.
        sample: Score only this many queries, drawn at random. Each score then comes with a
            ``_margin``, half the width of its 95% interval.
        seed: Fixes the sample.
        backend: ``"torch"`` gives the same scores without importing faiss.
        distributed: Share the queries among the processes of ``torch.distributed``. All must call
            with the same data, and all get the result.

    Returns:
        ``recall@k``, ``r_precision`` and ``map@r`` as fractions, the number of ``queries`` scored,
        and the number of ``skipped_queries``, which had no relevant item.

    Raises:
        ValueError: A signature is not finite, the shapes do not fit, a label is missing, or no
            query has a relevant item.

    Examples:
        >>> evaluate([[0], [1], [3], [9]], ["a", "a", "b", "b"], ks=[1])
        {'recall@1': 0.75, 'r_precision': 0.75, 'map@r': 0.75, 'queries': 4, 'skipped_queries': 0}
    """
    check_backend(backend)
    ks = [check_count("each of ks", k) for k in ks]
    queries = as_signatures(signatures)
    labels = as_text(labels, len(queries))
    if (gallery is None) != (gallery_labels is None):
        raise ValueError("gallery and gallery_labels must be given together")
    if gallery is not None:
        gallery = as_signatures(gallery, "gallery")
        gallery_labels = as_text(gallery_labels, len(gallery), "gallery_labels")
    return score_queries(
        queries,
        labels,
        gallery,
        gallery_labels,
        ks=sorted(set(ks)),
        sample=None if sample is None else check_count("sample", sample),
        seed=seed,
        backend=backend,
        team=Team.of(distributed),
    ).summary()


def score_queries(
    queries: Array,
    labels: Array,
    gallery: Array | None = None,
    gallery_labels: Array | None = None,
    *,
    ks: Sequence[int] = (1,),
    sample: int | None = None,
    seed: int = 0,
    backend: str = "faiss",
    team: Team | None = None,
    title: str | None = None,
) -> QueryScores:
    """`evaluate` for checked input, query by query. With a ``title``, a long run shows a bar."""
    team = team or Team()
    if gallery is None or gallery_labels is None:
        check_classes(labels)
        searched = Gallery(queries, SameClass(class_codes(labels)), leave_out=True)
    else:
        if gallery.shape[1] != queries.shape[1]:
            raise ValueError(
                f"the queries have {queries.shape[1]} dimensions, the gallery {gallery.shape[1]}"
            )
        codes = np.split(class_codes(np.r_[labels, gallery_labels]), [len(labels)])
        searched = Gallery(gallery, SameClass(*codes), leave_out=False)
    relevant = searched.relevance.counts() - searched.leave_out
    rows = np.flatnonzero(relevant)
    if not rows.size:
        raise ValueError(
            "no query's label occurs in the gallery: the queries have labels such as "
            f"{str(labels[0])!r}, and the gallery such as {str(np.asarray(gallery_labels)[0])!r}"
        )
    skipped = len(queries) - len(rows)
    if sampled := sample is not None and sample < len(rows):
        rows = np.sort(np.random.default_rng(seed).choice(rows, sample, replace=False))

    # In order of depth, so that one large class does not make every block deep.
    mine = rows[np.argsort(-relevant[rows], kind="stable")][team.rank :: team.size]
    with tqdm(None, title, len(mine), leave=False, unit="query", disable=not title, delay=2) as bar:
        scored = _score_rows(searched, queries, mine, relevant, ks, backend, bar.update)
    table = np.concatenate(team.gather(np.c_[mine, scored]))
    names = [*(f"recall@{k}" for k in ks), "r_precision", "map@r"]
    columns = dict(zip(names, table[table[:, 0].argsort(), 1:].T, strict=True))
    return QueryScores(rows, columns, skipped, sampled)


def _score_rows(
    gallery: Gallery,
    queries: Array,
    rows: Array,
    relevant: Array,
    ks: Sequence[int],
    backend: str,
    advance: Callable[[int], object],
) -> Array:
    """`score_keys` for these rows of the queries, which come in order of falling depth."""
    size, threads = gallery.size, torch.get_num_threads()
    depths = np.minimum(np.maximum(relevant[rows], max(ks, default=1)), size - gallery.leave_out)
    table = np.empty((len(rows), len(ks) + 2))

    whole = (depths + SPARE > _SHORTLIST_SHARE * size) | (backend != "faiss")
    shallow = np.flatnonzero(~whole)
    for piece in pieces(len(shallow), max(depths[shallow].max(initial=0), 512), 2**21):
        places, depth = shallow[piece], depths[shallow[piece.start]]
        keys, reliable = gallery.shortlist(queries[rows[places]], rows[places], depth)
        table[places] = score_keys(keys, relevant[rows[places]], ks, depth)
        whole[places] = ~reliable
        advance(int(reliable.sum()))

    def score(places: Array, distances: Array) -> None:
        keys = gallery.keys(distances, rows[places])
        table[places] = score_keys(keys, relevant[rows[places]], ks, depths[places[0]])

    deep = np.flatnonzero(whole)
    with ThreadPoolExecutor(threads) as pool:
        for piece in pieces(len(deep), size, min(max(2**23, 128 * size), 2**25)):
            places = deep[piece]
            distances = gallery.distances(queries[rows[places]])
            parts = pieces(len(places), size, 2**19)
            for job in [pool.submit(score, places[part], distances[part]) for part in parts]:
                job.result()
            advance(len(places))
    return table
