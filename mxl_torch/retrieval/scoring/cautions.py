"""Rows that make a score mislead: failed encodings, and queries that are in the gallery."""

import warnings

import numpy as np

from mxl_torch._inputs.arrays import Array, Rows, pieces
from mxl_torch._inputs.bits import check_not_bits
from mxl_torch.data.dataset import Dataset
from mxl_torch.retrieval.duplicates.equal_rows import rounded_copies
from mxl_torch.retrieval.scoring.answer_key import AnswerKey
from mxl_torch.retrieval.scoring.relevance import Listed

# So many queries are compared with the item of their id, and with so many random ones.
_TRIED, _SAMPLE = 50, 512


def zero_rows(signatures: Rows) -> Array:
    """The rows that are all zeros, unless that is an ordinary value, as among a few counts."""
    count, width = signatures.shape
    if width < 4:
        return np.zeros(0, np.int64)
    zero = np.concatenate([~signatures[piece].any(1) for piece in pieces(count, width)])
    if zero.any() and not zero.all():
        others = np.flatnonzero(~zero)
        sample = signatures[others[:: 1 + len(others) * width // 2**22]]
        if count * (sample == 0).mean(0).prod() > 0.1 * zero.sum():
            return np.zeros(0, np.int64)
    return np.flatnonzero(zero)


def warn_of_zeros(rows: Array, name: str, consequence: str) -> None:
    """Say how many `zero_rows` there are."""
    if len(rows):
        warnings.warn(
            f"{name}: {len(rows):,} {'row is' if len(rows) == 1 else 'rows are'} all zeros, "
            f"as after a failed encoding; the first is row {rows[0]}. {consequence}",
            stacklevel=4,
        )


def warn_of_misleading(queries: Dataset, gallery: Dataset | None, answer_key: AnswerKey) -> None:
    """Say what would make the scores of this search misleading."""
    check_not_bits(queries.signatures)
    effect = "Such a row can be every query's nearest, which lowers the scores."
    warn_of_zeros(zero_rows(queries.signatures), "signatures", effect)
    if gallery is None:
        return
    warn_of_zeros(zero_rows(gallery.signatures), "gallery", effect)
    warn_of_copies(queries, gallery, answer_key, "the gallery")


def warn_of_copies(queries: Dataset, gallery: Dataset, answer_key: AnswerKey, name: str) -> None:
    """Say how many queries find themselves in the gallery, which messages call by that name."""
    copies = _counted(rounded_copies(queries.signatures, gallery.signatures), answer_key)
    if found := len(np.unique(copies[:, 0])):
        warnings.warn(
            f"{found:,} of the {len(queries):,} queries are also in {name}, where they find "
            "themselves, so the scores mislead",
            stacklevel=4,
        )
    elif not isinstance(answer_key.relevance, Listed) and (
        found := len(namesakes(queries, gallery, answer_key, matching=True))
    ):
        # Whether that item is the query itself or its true match, only the user knows.
        warnings.warn(
            f"{found:,} of the {len(queries):,} queries have the id of an item in {name}, and "
            "are very near it; if that item is the query itself, the scores mislead",
            stacklevel=4,
        )


def namesakes(queries: Dataset, gallery: Dataset, answer_key: AnswerKey, matching: bool) -> Array:
    """Pairs of a query and an item with its id, among the matches or among the others.

    Two lists of ids can overlap by chance, as numbers do. So there are such pairs only if most of
    those items are nearer to their query than any of a random sample is.
    """
    if queries.ids is None or gallery.ids is None or queries._numbered or gallery._numbered:
        return np.zeros((0, 2), np.int64)
    pairs = np.stack(np.intersect1d(queries.ids, gallery.ids, return_indices=True)[1:], 1)
    if len(pairs := _counted(pairs, answer_key)):
        pairs = pairs[answer_key.relevance.matches(pairs[:, 0], pairs[:, 1:])[:, 0] == matching]
    rng = np.random.default_rng(0)
    sample = np.sort(rng.choice(len(gallery), min(len(gallery), _SAMPLE), replace=False))
    others, nearest = gallery.signatures[sample].astype(np.float64), []
    for query, item in rng.permutation(pairs)[:_TRIED]:
        rows = np.r_[gallery.signatures[item][None], others[sample != item]]
        nearest.append(np.square(rows - queries.signatures[query]).sum(1).argmin() == 0)
    return pairs if 2 * sum(nearest) > len(nearest) else pairs[:0]


def _counted(pairs: Array, answer_key: AnswerKey) -> Array:
    """Those pairs whose query is scored, and ranks the item."""
    counted = np.isin(pairs[:, :1], answer_key.answerable())
    answer_key.leave_out(counted, False, pairs[:, 0], pairs[:, 1:])
    return pairs[counted[:, 0]]
