"""Each query's retrieval scores, a block of queries at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from mxl_torch._inputs.arrays import Array, Rows, checksum, pieces
from mxl_torch._runtime.processes import Team
from mxl_torch._runtime.progress import Task
from mxl_torch._runtime.threads import workers
from mxl_torch.retrieval.scoring.answer_key import AnswerKey
from mxl_torch.retrieval.scoring.formulas import NDCG_DEPTH, graded_scores, score_keys
from mxl_torch.retrieval.scoring.intervals import standard_error
from mxl_torch.retrieval.scoring.ranking import LEFT_OUT, SPARE, Gallery
from mxl_torch.retrieval.scoring.relevance import Listed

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

    def take(self, kept: Array) -> "QueryScores":
        """Those of the queries that a mask keeps."""
        columns = {name: column[kept] for name, column in self.columns.items()}
        return QueryScores(self.rows[kept], columns, 0, self.sampled)

    @classmethod
    def joined(cls, parts: list["QueryScores"]) -> "QueryScores":
        """Those of several sets of one search's queries."""
        rows, first = np.concatenate([part.rows for part in parts]), parts[0]
        columns = {
            name: np.concatenate([part.columns[name] for part in parts])[rows.argsort()]
            for name in first.columns
        }
        return cls(np.sort(rows), columns, first.skipped, first.sampled)

    def summary(self) -> dict[str, float]:
        """What `evaluate` returns."""
        summary = {name: float(column.mean()) for name, column in self.columns.items()}
        for name, column in self.columns.items() if self.sampled else ():
            summary[f"{name}_margin"] = 1.96 * standard_error(column)
        return summary | {"queries": len(self.rows), "skipped_queries": self.skipped}


def score_queries(
    queries: Rows,
    gallery: Rows,
    answer_key: AnswerKey,
    *,
    ks: Sequence[int] = (1,),
    full: bool = False,
    sample: int | None = None,
    seed: int = 0,
    backend: str = "faiss",
    team: Team | None = None,
    title: str = "scoring",
    only: Array | None = None,
) -> QueryScores:
    """`evaluate` for checked input, query by query.

    ``title`` is for any progress bar. ``only`` is a mask of the queries to score, of any sample.
    """
    team = team or Team()
    rows = answer_key.answerable()
    team.check_same(lambda: (queries.shape, gallery.shape, checksum(rows), sample, seed))
    skipped = len(queries) - len(rows)
    if sampled := sample is not None and sample < len(rows):
        rows = np.sort(np.random.default_rng(seed).choice(rows, sample, replace=False))
    if only is not None:
        rows = rows[only[rows]]

    relevant = np.zeros(len(queries), np.int64)
    relevant[rows] = answer_key.counts(rows)
    # In order of depth, so that one large class does not make every block deep.
    mine = rows[np.argsort(-relevant[rows], kind="stable")][team.rank :: team.size]
    task = Task(title, len(mine), "queries")
    searched = Gallery(gallery, answer_key, len(mine))
    scored = _score_rows(searched, queries, mine, relevant, ks, full, backend, task.advance)
    table = np.concatenate(team.gather(np.c_[mine, scored]))
    names = [*(f"recall@{k}" for k in ks), "r_precision", "map@r", *["map"] * full]
    if isinstance(answer_key.relevance, Listed):
        names += [f"ndcg@{NDCG_DEPTH}", "mrr"]
    columns = dict(zip(names, table[table[:, 0].argsort(), 1:].T, strict=True))
    return QueryScores(rows, columns, skipped, sampled)


def _score_rows(
    gallery: Gallery,
    queries: Rows,
    rows: Array,
    relevant: Array,
    ks: Sequence[int],
    full: bool,
    backend: str,
    advance: Callable[[int], object],
) -> Array:
    """The scores of these rows of the queries, which come in order of falling depth."""
    size, answer_key = gallery.size, gallery.answer_key
    least = size if full else max(ks, default=1)
    depths = np.minimum(np.maximum(relevant[rows], least), size - answer_key.itself)
    listed = answer_key.relevance if isinstance(answer_key.relevance, Listed) else None
    ungraded = len(ks) + 2 + full
    table = np.empty((len(rows), ungraded + (2 if listed else 0)))

    # The reciprocal rank has no cut-off, and hidden items could fill any shortlist.
    whole = depths + SPARE > _SHORTLIST_SHARE * size
    whole |= bool(backend != "faiss" or listed or answer_key.hidden)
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
            asking, items, grades = listed.graded(rows[places])
            hits = keys[asking, items] != LEFT_OUT
            table[places, -2:] = graded_scores(keys, asking[hits], items[hits], grades[hits])[:, :2]
        depth = depths[places[0]]
        table[places, :ungraded] = score_keys(keys, relevant[rows[places]], ks, depth, full)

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
