from collections import Counter

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from mxl_torch.data import ClassBalancedSampler
from mxl_torch.data.sampler import _samples


def test_a_data_loader_gets_equal_shares_of_unequal_classes():
    labels = torch.tensor([0] * 900 + [1] * 60 + [2] * 40)
    sampler = ClassBalancedSampler(labels, 30)
    batches = list(DataLoader(TensorDataset(labels), batch_sampler=sampler))
    assert len(batches) == len(sampler) == 34
    assert all(batch.bincount().tolist() == [10, 10, 10] for [batch] in batches)


@pytest.mark.parametrize("seed", range(20))
def test_batches_are_full_distinct_and_hold_a_triplet(seed):
    rng = np.random.default_rng(seed)
    sizes = np.r_[2, rng.choice([1, 1, 2, 3, 40], rng.integers(1, 60))]
    labels, size = rng.permutation(np.arange(len(sizes)).repeat(sizes)), int(rng.integers(4, 70))
    for batch in ClassBalancedSampler(labels, size, batches=5, seed=seed):
        counts = Counter(labels[batch])
        assert min(size, sizes[sizes > 1].sum()) <= len(set(batch)) == len(batch) <= size
        assert len(counts) > 1
        assert max(counts.values()) > 1


def test_every_row_is_reached():
    labels = np.arange(40).repeat([1, 2, 5, 12] * 10)
    assert set().union(*ClassBalancedSampler(labels, 16, batches=300)) == set(range(len(labels)))


def test_passes_differ_but_follow_the_seed():
    first, second, other = (ClassBalancedSampler(np.arange(99) % 9, 16, seed=s) for s in (0, 0, 1))
    passes = [list(first), list(first)]
    second.set_epoch(1)
    assert list(second) == passes[1] != passes[0] != list(other)


@pytest.mark.parametrize("seed", range(5))
def test_all_classes_are_sampled_at_once_as_numpy_would_one_by_one(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.choice([1, 2, 5, 300], 40)
    counts = rng.integers(np.minimum(sizes, 9) + 1)
    ours, theirs = np.random.default_rng(seed), np.random.default_rng(seed)
    plain = [theirs.choice(s, c, replace=False) for s, c in zip(sizes, counts, strict=True) if c]
    assert _samples(sizes, counts, ours).tolist() == np.concatenate(plain).tolist()
