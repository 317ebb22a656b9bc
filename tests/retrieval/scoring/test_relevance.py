import numpy as np

from mxl_torch.retrieval.scoring.relevance import SameClass


def test_items_match_the_queries_of_their_class():
    relevance, queries = SameClass(np.array([1, 0, 2]), np.array([0, 1, 1])), np.array([0, 1])
    assert relevance.counts(np.arange(3)).tolist() == [2, 1, 0]
    assert relevance.matches(queries).tolist() == [[False, True, True], [True, False, False]]
    assert relevance.matches(queries, np.array([[2], [1]])).tolist() == [[True], [False]]
