"""`compare`, and the result that it returns."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from mxl_torch._reports.tables import is_never_written
from mxl_torch._runtime.progress import portion
from mxl_torch._runtime.storage import PathLike
from mxl_torch.comparison import sizes, table, wording
from mxl_torch.comparison.distances import distances_of
from mxl_torch.comparison.entries import Entry, entries_of
from mxl_torch.comparison.findings import Findings
from mxl_torch.data import Dataset
from mxl_torch.metric import Metric
from mxl_torch.metric.summary import DISTANCE_NAMES
from mxl_torch.retrieval.scoring.cautions import warn_of_copies
from mxl_torch.retrieval.scoring.evaluation import scoring_options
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

        Named metrics or embeddings are under their names instead. Before metrics come the plain
        distances on the first one's signatures, as ``"plain cosine"`` if ``"cosine"`` is taken.
        """
        return self._scored.means

    @property
    def baseline(self) -> str:
        """What the gain is over: the first name, or else ``"euclidean"`` or ``"cosine"``.

        It is the better of those two, as in `fit`. A fit that was asked for the linear form alone
        has to beat Euclidean distance, since cosine distance is not one matrix.
        """
        return self._scored.baseline

    @property
    def gain(self) -> dict[str, Any]:
        """For each score, the gain's ``value`` and its 95% interval from ``low`` to ``high``.

        Queries that share a class or a group count together as one draw, if there are at least
        four of those. The interval takes the metric as fixed. Without a metric, this is empty.

        With names, each but the first has its own, as in ``gain["new"]["map@r"]``. The intervals
        are not widened for the number of names, nor do they cover the luck of a training run.
        """
        return self._scored.gains if self._scored.named else self._scored.gains.get("learned", {})

    @cached_property
    def thresholds(self) -> list[dict[str, float]]:
        """How the metric's thresholds do on the pairs among up to 2,000 queries and 4,000 items.

        Each has its ``rate`` and ``threshold``, the rate ``achieved``, the share of the matches
        ``found``, and the share that the ``plain`` baseline finds at that same rate.

        A rate is for one pair: in a gallery of 10,000, a rate of 0.001 lets about ten wrong items
        through for each query. `Metric.threshold` supports none much below 1e-5. In a fit on pairs
        or triplets, any two rows that no similar pair joins count as not matching, so if many of
        those do match, the threshold is too strict. With names, this is empty.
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
        """The queries' search of the ``training`` rows, if those were given and share classes.

        That is the search that you would deploy, and its scores can be far lower than `scores`.
        """
        return Comparison(self._deployed, self._rates) if self._deployed else None

    @property
    def known_and_new(self) -> dict[str, "Comparison"]:
        """The same for the queries of ``"known"`` classes, and for those of ``"new"`` ones.

        A class is known if the metric was trained on its label. The queries still search all the
        items. This is empty unless there are queries of both kinds. With several metrics, a class
        is known if all were trained on it, and new if none was.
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
        """The ten commonest wrong names, under the metric, or else the most accurate distance.

        Each says that ``count`` of the ``queries`` with a ``label`` were ``taken_for`` another.
        With names, it is for the most accurate of those after the first.
        """
        return self._found.naming.confused if self._found.naming else []

    @property
    def expanded(self) -> "Comparison | None":
        """The same search with ``expand``, if that was given.

        Each distance is expanded, so its ``gain`` is still the metric's own. It has no thresholds.
        A real query is not in the index, so rows that search each other take turns: a quarter of
        them ask, and only the rest are drawn on.
        """
        return Comparison(Findings(self._found.expanded), ()) if self._found.expanded else None

    def save(self, path: PathLike) -> None:
        """Write the table of `scores` and `gain`, or the report, as the name's suffix says.

        ``.md`` and ``.tex`` are for a paper, in per cent. The LaTeX is a ``tabular`` that needs no
        package. ``.csv``, ``.tsv``, ``.parquet`` and ``.jsonl`` have a row of fractions for each
        distance, and ``.json`` is what ``mxl eval --json`` prints.

        Any other name gets the report, one self-contained HTML page. It shows pictures while the
        images are where they were read from.

        Raises:
            OSError: The file cannot be written. One that is there stays whole.
            ValueError: The name is that of a format that is never written, such as ``.xlsx``.
        """
        if (path := Path(path)).suffix.lower() in table.SUFFIXES:
            return table.write_table(path, self._scored, self._as_json())
        if is_never_written(path):
            raise ValueError(f"{path}: give a name that ends in .html, {', '.join(table.SUFFIXES)}")
        self._page().save(path)

    def _as_json(self) -> dict[str, Any]:
        more: dict[str, Any] = {"thresholds": self.thresholds} if self._rates else {}
        if self._scored.named:
            more["baseline"] = self.baseline
            more["gain"] = {
                name: {key: gain._asdict() for key, gain in gains.items()}
                for name, gains in self.gain.items()
            }
        if self.accuracy:
            more |= {"accuracy": self.accuracy, "confused": self.confused}
        if self.expanded:
            more["expanded"] = self.expanded.scores
        if taken := more.keys() & self.scores.keys():
            raise ValueError(f"JSON has a key {taken.pop()!r} of its own, so choose another name")
        return self.scores | more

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
    metric: Metric | Mapping[str, Metric] | None = None,
    distance: str | None = None,
    gallery: Any = None,
    gallery_labels: Any = None,
    relevant: Any = None,
    groups: Any = None,
    gallery_groups: Any = None,
    unlabelled: Any = None,
    training: Dataset | Mapping[str, Dataset] | None = None,
    rates: Sequence[float] | None = None,
    expand: int | None = None,
    ks: Sequence[int] = (1, 5, 10),
    full: bool = False,
    sample: int | None = None,
    seed: int = 0,
    backend: str | None = None,
    distributed: bool = False,
) -> Comparison:
    """Score one search under Euclidean, cosine and learned distance, and say how sure the gain is.

    The arguments that are not listed here are those of `evaluate`. If the labels join two kinds of
    rows, such as texts and images, each kind searches only the other, as in `fit`.

    To compare several metrics or sets of embeddings with the first, give a dictionary of them by
    name. Each metric scores its own signatures, so a dataset's photos are encoded again for one
    that has another encoder. Sets of embeddings may differ in width, and must be of the same items.
    Their rows are matched by id where they have ids, and otherwise by order. Labels, groups and
    pairs follow the first set's order.

    Args:
        signatures: ``(n, d)`` queries or a `Dataset`, not transformed; or several by name. Any
            ``gallery`` and ``training`` then go by the same names.
        labels: ``(n,)`` classes or tags; by default, the dataset's.
        metric: The learned distance. Without one, only the plain distances are scored. Several go
            by name, and those are the names of the signatures if they have any.
        distance: For named embeddings without a metric: ``"cosine"``, or by default
            ``"euclidean"``.
        training: The labelled rows that the metric was learned from. If the queries are of their
            classes, and have no gallery, the result also scores their search of these rows.
        rates: Those of the thresholds to try; by default, 1e-2, 1e-3 and 1e-4.
        expand: Also score the search as an `Index` with this ``expand`` would answer it.

    Returns:
        The scores, and the gains with their intervals. It can save itself as a table or a page.

    Raises:
        ValueError: As for `evaluate`; or the signatures do not fit the metric, or it has no
            threshold for one of the ``rates``; or several sets are not of the same items.
        TypeError: ``metric`` is no `Metric`, or ``training`` no `Dataset`.

    Examples:
        >>> import torch
        >>> metric = Metric(torch.zeros(2).double(), torch.tensor([[1.0, 0.0]]).double())
        >>> result = compare([[0, 0], [1, 9], [5, 1], [6, 8]], list("aabb"), metric=metric)
        >>> result.scores["euclidean"]["map@r"], result.gain["map@r"].value
        (0.0, 1.0)
    """
    options = scoring_options(ks, full, sample, seed, backend, distributed)
    expand = check_expand(expand)
    if rates and not isinstance(metric, Metric):
        raise ValueError("rates need a metric, whose thresholds they try, and only one")
    for rate in rates or ():
        assert isinstance(metric, Metric)
        metric.threshold(rate)  # what it refuses is refused before the work
    if distance not in (None, *DISTANCE_NAMES):
        raise ValueError(f"distance must be 'euclidean' or 'cosine', got {distance!r}")
    entries = entries_of(
        signatures,
        gallery,
        training,
        metric,
        seed,
        labels=labels,
        gallery_labels=gallery_labels,
        relevant=relevant,
        groups=groups,
        gallery_groups=gallery_groups,
        unlabelled=unlabelled,
    )
    if distance and all(entry.name is None or entry.metric for entry in entries):
        raise ValueError("distance is for named sets of embeddings that have no metric")
    plain, second = distance or "euclidean", _against_training(entries)
    with portion(0.5 if second else 1):
        found, deployed = Findings.of(distances_of(entries, plain), expand, options), None
    for name in found.scored.on_training_data:
        rows = found.scored.distances[name].search.queries._path or "these queries"
        warnings.warn(
            f"the metric{f' {name!r}' if found.scored.named else ''} was trained on rows of "
            f"{rows}, so its scores are too good; evaluate on other data",
            stacklevel=2,
        )
    if second:
        search = second[0].search
        warn_of_copies(search.queries, search.items, search.answer_key, "the training rows")
        most = max(_LEAST_QUERIES, _DISTANCES // len(search.items))
        options["sample"] = min(sample or most, most)
        deployed = Findings.of(distances_of(second, plain), expand, options)
    return Comparison(found, rates, deployed)


def _against_training(entries: list[Entry]) -> list[Entry]:
    """Each one's search of its training rows, if the queries have matches among those."""
    return [
        replace(entry, search=search)
        for entry in entries
        if entry.training is not None and not entry.search.answer_key.hidden
        if (search := Search.between(entry.search.queries, entry.training))
    ]
