import numpy as np
import pytest

from mxl_torch import evaluate
from mxl_torch.data import Dataset
from mxl_torch.retrieval.scoring.cautions import zero_rows

X, Y = np.random.default_rng(0).normal(size=(3000, 16)), np.arange(3000) % 5


@pytest.mark.parametrize("shared", [1, 40])
def test_even_one_query_in_the_gallery_draws_a_warning(shared):
    """The gallery's rows have been through other rounding."""
    gallery = X[100 - shared :].astype(np.float32) * np.float32(1 + 2e-7)
    with pytest.warns(UserWarning, match=f"^{shared} of the 100 queries are also in the gallery"):
        evaluate(X[:100], Y[:100], gallery=gallery, gallery_labels=Y[100 - shared :], sample=5)


def test_a_query_that_its_group_hides_from_itself_draws_none():
    groups = np.arange(3000) % 3
    apart = evaluate(X, Y, gallery=X, gallery_labels=Y, groups=groups, gallery_groups=groups)
    assert apart == evaluate(X, Y, groups=groups)


def test_rows_of_zeros_are_counted():
    x = np.r_[X[:50], np.zeros((2, 16)), -np.zeros((1, 16))]
    with pytest.warns(UserWarning, match="signatures: 3 rows are all zeros.* row 50"):
        evaluate(x, Y[:53])
    with pytest.warns(UserWarning, match="gallery: 3 rows are all zeros"):
        evaluate(X[-9:], Y[:9], gallery=x, gallery_labels=Y[:53])


def test_zeros_are_ordinary_among_a_few_flags_but_not_among_many_words():
    flags, words = X[:, :5] > 0, np.random.default_rng(0).random((500, 2000)) < 0.01
    words[7] = False
    assert not flags.any(1).all()
    assert (zero_rows(flags).tolist(), zero_rows(words).tolist()) == ([], [7])


IDS, NOISE = np.array([f"text {n}" for n in range(200)]), 0.1 * X[-40:]
CORPUS = Dataset(np.r_[X[:100], X[:100] + 0.3 * X[100:200]], ids=IDS)


def test_a_query_does_not_find_its_own_document():
    pairs, queries = np.c_[:40, 100:140], Dataset(X[:40] + NOISE, ids=IDS[:40])
    assert evaluate(queries, gallery=CORPUS, relevant=pairs)["ndcg@10"] == 1
    assert evaluate(queries.signatures, gallery=CORPUS, relevant=pairs)["ndcg@10"] < 0.7
    assert evaluate(queries, gallery=CORPUS, relevant=np.c_[:40, :40])["ndcg@10"] == 1


def test_ids_that_coincide_by_chance_change_nothing():
    pairs, queries = np.c_[:40, 100:140], Dataset(X[300:340], ids=IDS[:40])
    expected = evaluate(queries.signatures, gallery=CORPUS.signatures, relevant=pairs)
    assert evaluate(queries, gallery=CORPUS, relevant=pairs) == expected


def test_with_labels_a_near_item_of_the_same_id_draws_a_warning():
    with pytest.warns(UserWarning, match="40 of the 40 queries have the id of an item"):
        evaluate(Dataset(X[:40] + NOISE, Y[:40], IDS[:40]), gallery=CORPUS, gallery_labels=Y[:200])
    evaluate(Dataset(X[300:340], Y[:40], IDS[:40]), gallery=CORPUS, gallery_labels=Y[:200])
