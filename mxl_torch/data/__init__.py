"""Signatures from arrays, tables and images, and minibatches of them.

A signature is one row of numbers that describes an item, such as an embedding.
"""

from mxl_torch.data.dataset import Dataset
from mxl_torch.data.reading import read
from mxl_torch.data.sampler import ClassBalancedSampler
from mxl_torch.data.saving import save

__all__ = ["ClassBalancedSampler", "Dataset", "read", "save"]
