"""What the queries of several files found in an index, as JSON, a table, text and a page."""

from dataclasses import dataclass, field
from math import isnan
from pathlib import Path
from typing import Any

from mxl_torch._reports.pages import Page, tile
from mxl_torch._reports.tables import write_results
from mxl_torch._reports.terminal import visible
from mxl_torch.data.dataset import Dataset

_SHOWN = 100  # queries on a page


def listed(neighbours: Any, row: int) -> list[dict[str, Any]]:
    """One query's neighbours, as JSON."""
    kept = neighbours.rows[row] >= 0
    *columns, _ = (column[row, kept].tolist() for column in neighbours)
    return [
        {"id": item, "label": label or None, "distance": None if isnan(distance) else distance}
        for item, label, distance in zip(*columns, strict=True)
    ]


@dataclass(frozen=True)
class Found:
    """The ``results`` so far among ``items``."""

    items: Dataset
    distance: str
    results: list[dict[str, Any]] = field(default_factory=list)
    _shown: list[tuple[Dataset, int, list[int]]] = field(default_factory=list)

    def add(self, queries: Dataset, neighbours: Any, prefix: str) -> None:
        """Add `Index.search`'s result for some queries, whose names get a prefix."""
        for row, name in enumerate(queries.names().tolist()):
            self.results.append({"query": prefix + name, "neighbours": listed(neighbours, row)})
            if len(self._shown) < _SHOWN:
                rows = neighbours.rows[row]
                self._shown.append((queries, row, rows[rows >= 0].tolist()))

    def save_table(self, path: Path) -> None:
        table = [
            [result["query"], rank, *item.values()]
            for result in self.results
            for rank, item in enumerate(result["neighbours"], 1)
        ]
        names = ["query", "rank", "id", "label", "distance"]
        write_results(path, {"results": self.results}, names, table)

    def page(self, title: str) -> Page:
        shown = [
            {
                "query": tile(queries, row, id=result["query"], mark="query"),
                "tiles": [
                    tile(self.items, place, distance=item["distance"])
                    for place, item in zip(rows, result["neighbours"], strict=True)
                ],
            }
            for (queries, row, rows), result in zip(self._shown, self.results, strict=False)
        ]
        return Page(
            "search",
            title,
            {"results": shown, "total": len(self.results), "distance": self.distance},
        )

    def text(self) -> str:
        lines = []
        for result in self.results:
            lines.append(result["query"])
            width = max((len(item["id"]) for item in result["neighbours"]), default=0)
            for rank, item in enumerate(result["neighbours"], 1):
                distance = "" if item["distance"] is None else f"{item['distance']:.4g}"
                line = f"{rank:>4}  {distance:>9}  {item['id']:<{width}}"
                lines.append(f"{line}  {item['label'] or ''}".rstrip())
            if not result["neighbours"]:
                lines.append("      nothing found")
        return "\n".join(map(visible, lines))
