"""`evaluate`: the scores of one search under Euclidean distance."""

from collections.abc import Sequence
from typing import Any

from mxl_torch._inputs.arrays import check_count
from mxl_torch._runtime.processes import Team
from mxl_torch.retrieval.scoring.cautions import warn_of_misleading
from mxl_torch.retrieval.scoring.queries import score_queries
from mxl_torch.retrieval.scoring.search import Search
from mxl_torch.retrieval.search.backends import chosen_backend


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
    full: bool = False,
    sample: int | None = None,
    seed: int = 0,
    backend: str | None = None,
    distributed: bool = False,
) -> dict[str, float]:
    """Score retrieval by Euclidean distance. For a learned metric, ``transform`` the rows first.

    Items at one distance are scored by the mean over all their orders, so the order of the rows
    never matters.

    Args:
        signatures: ``(n, d)`` queries, in any form that `fit` takes. A `Dataset`, here or as the
            gallery, brings its labels and groups, and its rows without a label are left out.
        labels: ``(n,)`` classes of any type. An item is relevant to a query of its class. For tags,
            give a list for each row or a multi-hot array; one shared tag makes an item relevant.
        gallery: ``(m, d)`` items to search. Without it, each query searches the other queries.
        gallery_labels: The gallery's classes or tags.
        relevant: Instead of labels, ``(p, 2)`` pairs of a query's row and a gallery row. A third
            column is a grade, and a pair is relevant if that is above 0.
        groups: ``(n,)`` names of each query's camera, shoot or the like. A relevant item in the
            query's own group is neither a hit nor a miss.
        gallery_groups: ``(m,)`` groups of the gallery.
        unlabelled: Labels that mean no label; by default -1. Such a row is no query, and as an
            item it is relevant to none.
        ks: The depths of Recall@k.
        full: Also give ``map``, the mean average precision over the whole ranking. That sorts the
            whole gallery for each query, so it is slower. With cameras as the groups, it is the
            mAP of re-identification, without interpolation.
        sample: Score only this many queries, drawn at random. Each score then comes with a
            ``_margin``, half the width of its 95% interval.
        seed: Fixes the sample.
        backend: ``"torch"`` gives the same scores without importing faiss, which can crash beside
            torch on macOS.
        distributed: Share the queries among the processes of ``torch.distributed``. All must call
            with the same data, and all get the result.

    Returns:
        ``recall@k``, ``r_precision`` and ``map@r`` as fractions, the number of ``queries`` scored,
        and the number of ``skipped_queries``, which had no relevant item. With ``relevant``, also
        ``ndcg@10``, which discounts each grade by ``log2(1 + rank)``, and ``mrr``.

    Raises:
        ValueError: A signature is not finite, the shapes do not fit, a label is missing, or no
            query has a relevant item.

    Examples:
        >>> evaluate([[0], [1], [3], [9]], ["a", "a", "b", "b"], ks=[1])
        {'recall@1': 0.75, 'r_precision': 0.75, 'map@r': 0.75, 'queries': 4, 'skipped_queries': 0}
        >>> evaluate([[0], [9]], gallery=[[1], [2], [8]], relevant=[(0, 1), (1, 2)])["mrr"]
        0.75
    """
    options = scoring_options(ks, full, sample, seed, backend, distributed)
    search = Search.of(
        signatures,
        labels,
        gallery=gallery,
        gallery_labels=gallery_labels,
        relevant=relevant,
        groups=groups,
        gallery_groups=gallery_groups,
        unlabelled=unlabelled,
    )
    warn_of_misleading(search.queries, search.gallery, search.answer_key)
    sides = search.queries.signatures, search.items.signatures
    return score_queries(*sides, search.answer_key, **options).summary()


def scoring_options(
    ks: Sequence[int],
    full: bool,
    sample: int | None,
    seed: int,
    backend: str | None,
    distributed: bool,
) -> dict[str, Any]:
    """`evaluate`'s last arguments, checked, as `score_queries` takes them."""
    backend = chosen_backend(backend)
    return {
        "ks": sorted({check_count("each of ks", k) for k in ks}),
        "full": bool(full),
        "sample": None if sample is None else check_count("sample", sample),
        "seed": seed,
        "backend": backend,
        "team": Team.of(distributed),
    }
