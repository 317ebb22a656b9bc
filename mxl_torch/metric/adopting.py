"""A module that the user has trained, as a `Metric`."""

from typing import Any

import numpy as np
import torch

from mxl_torch._inputs.arrays import Rows
from mxl_torch._maps.projection import Projection
from mxl_torch._maps.stages import Affine, Unit
from mxl_torch.data.dataset import Dataset
from mxl_torch.metric.compact import Extent
from mxl_torch.metric.cosine import Cosine
from mxl_torch.metric.fitting.calibration import calibrated
from mxl_torch.metric.fitting.frame import sampled
from mxl_torch.metric.fitting.given import Given
from mxl_torch.metric.fitting.job import Job
from mxl_torch.metric.fitting.splitting import split
from mxl_torch.metric.learned import Metric
from mxl_torch.metric.mahalanobis import Mahalanobis
from mxl_torch.psd.spectral import factor
from mxl_torch.retrieval.projection import checked_rows


def adopted(distance: Any, data: Any) -> Metric:
    """For the arguments of `Metric.from_module`."""
    module = getattr(distance, "learned", distance)  # as a loss of pytorch-metric-learning holds it
    if not isinstance(module, Mahalanobis):
        raise TypeError(f"expected a Mahalanobis or a Cosine module, got {type(module).__name__}")
    if data is None:
        return Metric._of(_projection(module, np.zeros((1, module.dim))))
    is_pair = isinstance(data, tuple) and len(data) == 2
    signatures, labels = data if is_pair else (data, None)
    rows = checked_rows(signatures, module.dim, "module")
    sample = sampled(np.arange(len(rows)), 500, 0)
    projection, job = _projection(module, rows.signatures[sample]), Job(rows.signatures)
    metric = Metric._of(projection, source=rows.source)
    metric._extent = Extent.of(job.points(projection, sample).numpy())
    if labels is not None or rows.labels is not None:
        _calibrate(metric, rows, labels)
    return metric


def _projection(module: Mahalanobis, sample: Rows) -> Projection:
    """Centring saves digits, but would change the angles. Real rows meet only the real part."""
    root = factor(module.matrix.detach().real.cpu().double()).contiguous()
    mean = torch.from_numpy(np.median(np.asarray(sample, np.float64), 0))
    if isinstance(module, Cosine):
        return Projection((Affine(torch.zeros_like(mean), root), Unit()))
    return Projection((Affine(mean, root),))


def _calibrate(metric: Metric, rows: Dataset, labels: Any) -> None:
    """On the searches that `fit` would hold out, with this one metric in every fold."""
    given = Given.of(Dataset(rows.signatures, rows.labels, groups=rows.groups), labels=labels)
    job = Job(given.signatures)
    if not (folds := split(job.signatures, given.supervision, "auto", 0)):
        raise ValueError("the data has too few labelled rows to calibrate on; give more, or none")
    points = [job.points(metric._projection, fold.rows) for fold in folds.folds]
    metric._thresholds, tables = calibrated(job, folds, points, metric._projection, 0)
    metric._tables = tables if given.classes is not None else {}
