"""`compare`, and the result that it returns."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from mxl_torch._runtime.progress import portion
from mxl_torch._runtime.storage import PathLike
from mxl_torch.comparison import sizes, wording
from mxl_torch.comparison.findings import Findings
from mxl_torch.comparison.two_kinds import across_kinds
from mxl_torch.data import Dataset
from mxl_torch.metric import Metric
from mxl_torch.retrieval.projection import checked_rows
from mxl_torch.retrieval.scoring.cautions import warn_of_copies, warn_of_misleading
from mxl_torch.retrieval.scoring.evaluation import scoring_options
from mxl_torch.retrieval.scoring.intervals import Gain
from mxl_torch.retrieval.scoring.search import Search
from mxl_torch.retrieval.search.expansion import check_expand

# The search of the training rows takes a sample of the queries, to stay near so many distances.
_DISTANCES, _LEAST_QUERIES = 2**31, 1000


class Comparison:
    """What `compare` returns. It prints as a table, and a notebook shows it as the report."""

    def __init__(
        self, found: Findings, rates: Sequence[float] | None, deployed: Findings | None = None
    ) -> None:
        self._found, self._scored = found, found.scored
        self._rates, self._deployed = rates, deployed

    @property
    def scores(self) -> dict[str, dict[str, float]]:
        """What `evaluate` gives under ``"euclidean"``, ``"cosine"`` and any ``"learned"``.

        For a metric that tuned its encoder, ``"frozen"`` is what the fit gave without tuning.
        """
        return self._scored.means

    @property
    def baseline(self) -> str:
        """The plain distance that the gain is over, ``"euclidean"`` or ``"cosine"``.

        It is the better of the two, as in `fit`. A fit that was asked for the linear form alone
        has to beat Euclidean distance.
        """
        return self._scored.baseline

    @property
    def gain(self) -> dict[str, Gain]:
        """For each score, the gain's ``value`` and its 95% interval from ``low`` to ``high``.

        Queries that share a class or a group count together as one draw, if there are at least
        four of those. The interval takes the metric as fixed. Without a metric, this is empty.
        """
        return self._scored.gains

    @cached_property
    def thresholds(self) -> list[dict[str, float]]:
        """How the metric's thresholds do on the pairs among up to 2,000 queries and 4,000 items.

        Each has its ``rate`` and ``threshold``, the rate ``achieved``, the share of the matches
        ``found``, and the share that the ``plain`` baseline finds at that same rate.
        """
        return self._scored.thresholds(self._rates)

    @cached_property
    def sizes(self) -> list[dict[str, Any]]:
        """The learned distance's ranking against the bytes for an item. Without one, it is empty.

        Each entry has a ``rank``, a ``dtype`` of `Metric.transform`, the ``bytes``, and the
        ``map@r`` or ``ndcg@10`` of so many ``queries``. Below the metric's own rank, that is an
        estimate of what a fit with ``rank`` would give.
        """
        return [] if self._scored.expand else sizes.sizes(self._scored)

    @property
    def _shown_sizes(self) -> list[dict[str, Any]]:
        return self.sizes if sizes.are_quick(self._scored) else []

    @property
    def against_training(self) -> "Comparison | None":
        """The queries' search of the ``training`` rows, if those were given and share classes."""
        return Comparison(self._deployed, self._rates) if self._deployed else None

    @property
    def known_and_new(self) -> dict[str, "Comparison"]:
        """The same for the queries of ``"known"`` classes, and for those of ``"new"`` ones.

        A class is known if the metric was trained on its label. The queries still search all the
        items. This is empty unless there are queries of both kinds.
        """
        parts = self._found.known_and_new
        return {name: Comparison(part, self._rates) for name, part in parts.items()}

    @property
    def accuracy(self) -> dict[str, float]:
        """Under each distance, the share of the queries whose nearest item has their label.

        It counts the queries whose class is in the gallery, and is empty without a labelled one.
        """
        return self._found.naming.accuracy if self._found.naming else {}

    @property
    def confused(self) -> list[dict[str, Any]]:
        """The ten commonest wrong names, under the learned distance or else the better plain one.

        Each says that ``count`` of the ``queries`` with a ``label`` were ``taken_for`` another.
        """
        return self._found.naming.confused if self._found.naming else []

    @property
    def expanded(self) -> "Comparison | None":
        """The same search with ``expand``, if that was given.

        Each distance is expanded, so its ``gain`` is still the metric's own. It has no thresholds.
        """
        return Comparison(Findings(self._found.expanded), ()) if self._found.expanded else None

    def save(self, path: PathLike) -> None:
        """Write the report, one self-contained HTML page.

        It shows pictures while the images are where they were read from.

        Raises:
            OSError: The file cannot be written. One that is there stays whole.
        """
        self._page().save(path)

    def _page(self, **extras: Any) -> Any:
        from mxl_torch.comparison.report import report  # its plots take a while to import

        return report(self._found, self._deployed, self.thresholds, self._shown_sizes, **extras)

    def _repr_html_(self) -> str:
        return str(self._page().fragment())

    def __repr__(self) -> str:
        return wording.as_text(self._found, self._deployed, self.thresholds, self._shown_sizes)


def compare(
    signatures: Any,
    labels: Any = None,
    *,
    metric: Metric | None = None,
    gallery: Any = None,
    gallery_labels: Any = None,
    relevant: Any = None,
    groups: Any = None,
    gallery_groups: Any = None,
    unlabelled: Any = None,
    training: Dataset | None = None,
    rates: Sequence[float] | None = None,
    expand: int | None = None,
    ks: Sequence[int] = (1, 5, 10),
    sample: int | None = None,
    seed: int = 0,
    backend: str | None = None,
    distributed: bool = False,
) -> Comparison:
    """Score one search under Euclidean, cosine and learned distance, and say how sure the gain is.

    The arguments that are not listed here are those of `evaluate`. If the labels join two kinds of
    rows, such as texts and images, each kind searches only the other, as in `fit`.

    Args:
        signatures: ``(n, d)`` queries or a `Dataset`, not transformed.
        labels: ``(n,)`` classes or tags; by default, the dataset's.
        metric: The learned distance. Without one, only the plain distances are scored.
        training: The labelled rows that the metric was learned from. If the queries are of their
            classes, and have no gallery, the result also scores their search of these rows.
        rates: Those of the thresholds to try; by default, 1e-2, 1e-3 and 1e-4.
        expand: Also score the search as an `Index` with this ``expand`` would answer it.

    Returns:
        The scores, and the gains with their intervals. It can save itself as a page.

    Raises:
        ValueError: As for `evaluate`; or the signatures do not fit the metric, or it has no
            threshold for one of the ``rates``.
        TypeError: ``metric`` is no `Metric`, or ``training`` no `Dataset`.

    Examples:
        >>> import torch
        >>> metric = Metric(torch.zeros(2).double(), torch.tensor([[1.0, 0.0]]).double())
        >>> result = compare([[0, 0], [1, 9], [5, 1], [6, 8]], list("aabb"), metric=metric)
        >>> result.scores["euclidean"]["map@r"], result.gain["map@r"].value
        (0.0, 1.0)
    """
    options = scoring_options(ks, sample, seed, backend, distributed)
    expand = check_expand(expand)
    for name, value, kind in (("metric", metric, Metric), ("training", training, Dataset)):
        if not isinstance(value, kind | None):
            raise TypeError(f"{name} must be a {kind.__name__}, got {type(value).__name__}")
    if rates and not metric:
        raise ValueError("rates need a metric, whose thresholds they try")
    search = Search.of(
        signatures,
        labels,
        gallery=gallery,
        gallery_labels=gallery_labels,
        relevant=relevant,
        groups=groups,
        gallery_groups=gallery_groups,
        unlabelled=unlabelled,
        like=metric.source if metric else None,
    )
    if metric:
        checked_rows(search.queries.signatures[:1], metric.dim, "metric", metric.source)
        for rate in rates or ():
            metric.threshold(rate)  # what it refuses is refused before the work
    trained = None
    if training is not None and search.gallery is None:
        trained = Search.of(training, unlabelled=unlabelled, like=search.queries.source)
        checked_rows(trained.queries.signatures[:1], search.queries.signatures.shape[1], "search")
    search = across_kinds(search, metric, trained, seed)
    warn_of_misleading(search.queries, search.gallery, search.answer_key)

    second = None
    if trained and not search.answer_key.hidden:
        second = Search.between(search.queries, trained.queries)
    with portion(0.5 if second else 1):
        found, deployed = Findings.of(search, metric, expand, options), None
    if found.scored.on_training_data:
        warnings.warn(
            f"the metric was trained on rows of {search.queries._path or 'these queries'}, "
            "so its scores are too good; evaluate on other data",
            stacklevel=2,
        )
    if second:
        warn_of_copies(second.queries, second.items, second.answer_key, "the training rows")
        most = max(_LEAST_QUERIES, _DISTANCES // len(second.items))
        options["sample"] = min(sample or most, most)
        deployed = Findings.of(second, metric, expand, options)
    return Comparison(found, rates, deployed)
