"""Neighbour search, the saved index, retrieval scores, and duplicates."""

from mxl_torch.retrieval.duplicates.finding import Duplicates, find_duplicates
from mxl_torch.retrieval.index import Index
from mxl_torch.retrieval.results import Answers, Neighbours
from mxl_torch.retrieval.scoring.evaluation import evaluate

__all__ = ["Answers", "Duplicates", "Index", "Neighbours", "evaluate", "find_duplicates"]
