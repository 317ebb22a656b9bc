"""Neighbour search, the saved index, and retrieval scores."""

from mxl_torch.retrieval.index import Index, Neighbours
from mxl_torch.retrieval.scoring.queries import evaluate

__all__ = ["Index", "Neighbours", "evaluate"]
