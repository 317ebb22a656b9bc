"""`fit`, which checks its input, and sets up the progress bar and the checkpoint."""

import sys
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from mxl_torch._inputs.arrays import as_device
from mxl_torch._runtime.processes import Team
from mxl_torch._runtime.progress import aside, showing
from mxl_torch._runtime.storage import PathLike
from mxl_torch.metric.fitting.checkpoint import Checkpoint
from mxl_torch.metric.fitting.given import Given
from mxl_torch.metric.fitting.job import Job
from mxl_torch.metric.fitting.photos import Wish
from mxl_torch.metric.fitting.pipeline import Learned, learn
from mxl_torch.metric.fitting.settings import Settings
from mxl_torch.metric.learned import Metric
from mxl_torch.metric.summary import summary
from mxl_torch.retrieval.duplicates.equal_rows import row_hashes


def fit(
    signatures: Any,
    labels: Any = None,
    *,
    form: str = "best",
    target: str = "map",
    rank: int | None = None,
    tune: bool | None = None,
    seed: int = 0,
    similar: Any = None,
    dissimilar: Any = None,
    triplets: Any = None,
    gallery: Any = None,
    gallery_labels: Any = None,
    relevant: Any = None,
    groups: Any = None,
    gallery_groups: Any = None,
    unlabelled: Any = None,
    source: dict[str, Any] | None = None,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 10.0,
    device: torch.device | str | None = None,
    distributed: bool = False,
    **overrides: Any,
) -> Metric:
    """Learn a metric with MXL, choosing its settings on held-out training data.

    A signature is the vector that describes one item: an embedding, pixels, or a row of a table.
    If nothing beats a plain distance on the held-out data, that distance is returned, and
    ``metric.info["gain"]`` is False.

    Args:
        signatures: ``(n, d)`` array, tensor, memory map, sparse matrix, data frame, or column of
            vectors. Later frames are matched to a frame's columns by name. A `Dataset`, here or as
            the gallery, brings its labels, groups and source.
        labels: ``(n,)`` classes of any type. For tags, give a list for each row or a multi-hot
            array; rows match if they share a tag.
        form: ``"best"`` learns a matrix, and joins it with evidence for the training classes where
            that gains. It has to beat both Euclidean and cosine distance. ``"linear"`` is one
            matrix, and has to beat Euclidean distance. ``"cosine"`` measures angles after a linear
            map, and ``"kernel"`` after a nonlinear one. ``"hybrid"`` always has the evidence.
        target: ``"map"`` serves the first hit and the whole ranking alike, and ``"nearest"`` mainly
            the first hit and k-NN.
        rank: The length of a transformed signature; by default, whatever serves best.
        tune: Given a `Dataset` of photos and a library's encoder, its last block is tuned too, and
            that is kept if it gains on the held-out data. False leaves it out. True refuses data
            that cannot be tuned on, and tunes unchecked if nothing is held out.
        seed: The same seed gives the same metric on one machine. Processes all use rank 0's.
        similar: ``(m, 2)`` row numbers of similar pairs. They add to any labels.
        dissimilar: Dissimilar pairs, beside similar ones or labels.
        triplets: Instead of pairs, ``(m, 3)`` row numbers of anchor, positive and negative.
        gallery: The ``(k, d)`` items that the signatures search as queries.
        gallery_labels: Their classes or tags. An item matches the queries that have its label.
        relevant: Instead of labels, ``(m, 2)`` pairs of a query's row and a gallery row. A third
            column is a grade, and a pair is relevant if that is above 0.
        groups: ``(n,)`` names of each row's shoot, patient or camera. A group is held out whole,
            and rows with one label in one group are neither hits nor misses for each other.
        gallery_groups: ``(k,)`` groups of the gallery, as in `evaluate`.
        unlabelled: One or several labels that mean none; by default -1. Such rows are unused.
        source: For an array, the `Dataset.source` that it came from. It is saved so that queries
            are read as these rows were.
        progress: Show a progress bar and the outcome on standard error.
        checkpoint: A file to save progress to, and to resume from if it exists.
        checkpoint_every: The seconds between those saves.
        device: Where the training steps run. By default, a block is tuned on a CUDA GPU if there is
            one, and the matrix learns on the CPU.
        distributed: Average the gradients of different minibatches over the processes of
            ``torch.distributed``. All must call with the same data, and all get the result.
        **overrides: Settings to fix, such as ``holdout="items"`` or ``steps=500``. The list is in
            docs/reference/settings.md.

    Returns:
        The metric. Its ``form`` says what was chosen, and its ``info`` what was measured.

    Raises:
        ValueError: The signatures are not finite, the supervision does not fit them or has nothing
            to compare, a setting is out of range, or the checkpoint is of another fit.
        TypeError: A setting is unknown.
        OSError: The checkpoint cannot be read or written.

    Examples:
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> labels = np.arange(200) % 2
        >>> signatures = np.c_[labels + rng.normal(0, 0.1, 200), rng.normal(0, 5, 200)]
        >>> matrix = fit(signatures, labels, form="linear", progress=False).matrix
        >>> bool(matrix[0, 0] > 100 * matrix[1, 1])
        True
    """
    asked = Settings.checked(form=form, target=target, rank=rank, seed=seed, **overrides)
    given = Given.of(
        signatures,
        groups,
        labels=labels,
        unlabelled=unlabelled,
        gallery=gallery,
        gallery_labels=gallery_labels,
        gallery_groups=gallery_groups,
        relevant=relevant,
        similar=similar,
        dissimilar=dissimilar,
        triplets=triplets,
    )
    if not isinstance(tune, bool | None):
        raise ValueError(f"tune must be True, False or None, got {tune!r}")
    metric = fitted(
        given, asked, progress, checkpoint, checkpoint_every, device, distributed, tune
    ).metric
    if source and not metric._frozen:
        metric.source = source
    return metric


def fitted(
    given: Given,
    asked: Settings,
    progress: bool,
    checkpoint: PathLike | None,
    checkpoint_every: float,
    device: torch.device | str | None,
    distributed: bool,
    tune: bool | None,
) -> Learned:
    """`fit` for checked input, with all that it found."""
    team, hashes = Team.of(distributed), row_hashes(given.signatures)
    # With seeds of their own, the processes would train on each other's held-out rows.
    asked = replace(asked, seed=team.agree(asked.seed))
    data = {"signatures": zlib.crc32(hashes.data), "supervision": given.checksum()}
    team.check_same(lambda: data)
    identity, saved = data | {"number of processes": team.size} | asked.described(), None
    if checkpoint is not None:
        saved = Checkpoint(Path(checkpoint), checkpoint_every, identity, team)

    with showing(shown := progress and team.leads):
        job = Job(given.signatures, team, as_device(device or "cpu"), saved)
        wish = None if tune is False else Wish(as_device(device), bool(tune))
        learned = learn(job, given, hashes, asked, wish)
    if saved:
        saved.write()
    if shown:
        with aside():
            print(summary(learned.metric), file=sys.stderr)
    return learned
