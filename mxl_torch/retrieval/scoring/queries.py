"""`evaluate`: retrieval scores, a block of queries at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from mxl_torch._inputs.arrays import Array, Rows, as_gallery, as_signatures, check_count, pieces
from mxl_torch._inputs.data_frames import feature_names, in_order
from mxl_torch._runtime.processes import Team
from mxl_torch._runtime.progress import Task
from mxl_torch._runtime.threads import workers
from mxl_torch.retrieval.scoring.answer_key import AnswerKey, as_answer_key
from mxl_torch.retrieval.scoring.cautions import warn_of_suspects
from mxl_torch.retrieval.scoring.formulas import NDCG_DEPTH, graded_scores, score_keys
from mxl_torch.retrieval.scoring.ranking import LEFT_OUT, SPARE, Gallery
from mxl_torch.retrieval.scoring.relevance import Listed
from mxl_torch.retrieval.search.backends import check_backend

# faiss keeps a heap for each query, which is slower than sorting whole rows once the ranking is
# deeper than about this share of the gallery.
_SHORTLIST_SHARE = 1 / 100
_DISTANCES = 2**26  # the most that are held at a time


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
    labels: Any = None,
    *,
    gallery: Any = None,
    gallery_labels: Any = None,
    relevant: Any = None,
    groups: Any = None,
    gallery_groups: Any = None,
    unlabelled: Any = None,
    ks: Sequence[int] = (1, 5, 10),
    sample: int | None = None,
    seed: int = 0,
    backend: str = "faiss",
    distributed: bool = False,
) -> dict[str, float]:
    """Score retrieval by Euclidean distance. For a learned metric, ``transform`` the rows first.

    Args:
        signatures: ``(n, d)`` queries, in any form that `fit` takes.
        labels: ``(n,)`` classes of any type. An item is relevant to a query of its class. For tags,
            give a list for each row or a multi-hot array; one shared tag makes an item relevant.
        gallery: ``(m, d)`` items to search. Without it, each query searches the other queries.
        gallery_labels: The gallery's classes or tags.
        relevant: Instead of labels, ``(p, 2)`` pairs of a query's row and a gallery row. A third
            column is a grade, and a pair is relevant if that is above 0.
        groups: ``(n,)`` names of each query's camera, shoot or the like. A relevant item in the
            query's own group is neither a hit nor a miss.
        gallery_groups: ``(m,)`` groups of the gallery.
        unlabelled: The label that means no label, such as -1. Such a row is no query, and as an
            item it is relevant to none.
        ks: The depths of Recall@k.
        sample: Score only this many queries, drawn at random. Each score then comes with a
            ``_margin``, half the width of its 95% interval.
        seed: Fixes the sample.
        backend: ``"torch"`` gives the same scores without importing faiss.
        distributed: Share the queries among the processes of ``torch.distributed``. All must call
            with the same data, and all get the result.

    Returns:
        ``recall@k``, ``r_precision`` and ``map@r`` as fractions, the number of ``queries`` scored,
        and the number of ``skipped_queries``, which had no relevant item. With ``relevant``, also
        ``ndcg@10`` and ``mrr``.

    Raises:
        ValueError: A signature is not finite, the shapes do not fit, a label is missing, or no
            query has a relevant item.

    Examples:
        >>> evaluate([[0], [1], [3], [9]], ["a", "a", "b", "b"], ks=[1])
        {'recall@1': 0.75, 'r_precision': 0.75, 'map@r': 0.75, 'queries': 4, 'skipped_queries': 0}
        >>> evaluate([[0], [9]], gallery=[[1], [2], [8]], relevant=[(0, 1), (1, 2)])["mrr"]
        0.75
    """
    check_backend(backend)
    ks = [check_count("each of ks", k) for k in ks]
    queries = as_signatures(signatures)
    if gallery is not None:
        columns = feature_names(signatures, queries.shape[1])
        gallery = as_gallery(in_order(gallery, columns, "gallery"), queries)
    answer_key = as_answer_key(
        len(queries),
        None if gallery is None else len(gallery),
        labels=labels,
        gallery_labels=gallery_labels,
        relevant=relevant,
        groups=groups,
        gallery_groups=gallery_groups,
        unlabelled=unlabelled,
    )
    warn_of_suspects(queries, gallery, answer_key)
    return score_queries(
        queries,
        gallery,
        answer_key,
        ks=sorted(set(ks)),
        sample=None if sample is None else check_count("sample", sample),
        seed=seed,
        backend=backend,
        team=Team.of(distributed),
    ).summary()


def score_queries(
    queries: Rows,
    gallery: Rows | None,
    answer_key: AnswerKey,
    *,
    ks: Sequence[int] = (1,),
    sample: int | None = None,
    seed: int = 0,
    backend: str = "faiss",
    team: Team | None = None,
    title: str = "scoring",
) -> QueryScores:
    """`evaluate` for checked input, query by query. ``title`` is for any progress bar."""
    team = team or Team()
    rows = answer_key.answerable()
    skipped = len(queries) - len(rows)
    if sampled := sample is not None and sample < len(rows):
        rows = np.sort(np.random.default_rng(seed).choice(rows, sample, replace=False))

    relevant = np.zeros(len(queries), np.int64)
    relevant[rows] = answer_key.counts(rows)
    # In order of depth, so that one large class does not make every block deep.
    mine = rows[np.argsort(-relevant[rows], kind="stable")][team.rank :: team.size]
    task = Task(title, len(mine), "queries")
    searched = Gallery(queries if gallery is None else gallery, answer_key, len(mine))
    scored = _score_rows(searched, queries, mine, relevant, ks, backend, task.advance)
    table = np.concatenate(team.gather(np.c_[mine, scored]))
    names = [*(f"recall@{k}" for k in ks), "r_precision", "map@r"]
    names += [f"ndcg@{NDCG_DEPTH}", "mrr"] * isinstance(answer_key.relevance, Listed)
    columns = dict(zip(names, table[table[:, 0].argsort(), 1:].T, strict=True))
    return QueryScores(rows, columns, skipped, sampled)


def _score_rows(
    gallery: Gallery,
    queries: Rows,
    rows: Array,
    relevant: Array,
    ks: Sequence[int],
    backend: str,
    advance: Callable[[int], object],
) -> Array:
    """The scores of these rows of the queries, which come in order of falling depth."""
    size, answer_key = gallery.size, gallery.answer_key
    depths = np.minimum(np.maximum(relevant[rows], max(ks, default=1)), size - answer_key.itself)
    listed = answer_key.relevance if isinstance(answer_key.relevance, Listed) else None
    table = np.empty((len(rows), len(ks) + (4 if listed else 2)))

    # The reciprocal rank has no cut-off, so it takes the whole ranking.
    whole = (depths + SPARE > _SHORTLIST_SHARE * size) | (backend != "faiss" or bool(listed))
    shallow = np.flatnonzero(~whole)
    for piece in pieces(len(shallow), max(depths[shallow].max(initial=0), 512), 2**21):
        places, depth = shallow[piece], depths[shallow[piece.start]]
        keys, reliable = gallery.shortlist(queries[rows[places]], rows[places], depth)
        table[places] = score_keys(keys, relevant[rows[places]], ks, depth)
        whole[places] = ~reliable
        advance(int(reliable.sum()))

    def score(places: Array, distances: Array) -> None:
        keys = gallery.keys(distances, rows[places])
        if listed:
            own, items, grades = listed.graded(rows[places])
            hits = keys[own, items] != LEFT_OUT
            table[places, -2:] = graded_scores(keys, own[hits], items[hits], grades[hits])[:, :2]
        depth = depths[places[0]]
        table[places, : len(ks) + 2] = score_keys(keys, relevant[rows[places]], ks, depth)

    def rank(places: Array) -> int:
        distances = gallery.distances(queries[rows[places]])
        for part in pieces(len(places), size, 2**19):
            score(places[part], distances[part])
        return len(places)

    # Each block of queries takes a pass over the gallery, so it should not be too small.
    deep = np.flatnonzero(whole)
    count = max(1, min(torch.get_num_threads(), _DISTANCES // (16 * size), len(deep) * size >> 19))
    blocks = pieces(len(deep), size, min(max(2**21, 128 * size), _DISTANCES // count))
    with workers(count) as pool:
        for done in pool.map(rank, (deep[block] for block in blocks)):
            advance(done)
    return table
