"""The names that an index gave to queries, as JSON, a table and text."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mxl_torch._reports.neighbours import listed
from mxl_torch._reports.tables import write_results
from mxl_torch._reports.terminal import visible

UNCALIBRATED = (
    "The index has too little to tell the chances by, so none is shown, and every query gets its "
    "nearest item's name. That takes 8 classes of several items, which are not compressed; for a "
    "metric that has no record of held-out classes, run mxl fit again."
)


def _percent(chance: float) -> str:
    """Never 0% or 100%, which no estimate bears out."""
    return "<1%" if chance < 0.005 else f"{min(chance, 0.99):.0%}"


@dataclass
class Named:
    """The ``results`` so far."""

    results: list[dict[str, Any]] = field(default_factory=list)
    calibrated: bool = True

    def add(self, names: list[str], answers: Any) -> None:
        """Add `Index.identify`'s result for the queries of these names."""
        self.calibrated &= answers.calibrated

        def known(chance: Any) -> float | None:
            return float(chance) if answers.calibrated else None

        for row, (name, unknown) in enumerate(zip(names, answers.unknown, strict=True)):
            pairs = zip(listed(answers.examples, row), answers.chances[row], strict=False)
            self.results.append(
                {
                    "query": name,
                    "label": str(answers.labels[row]) or None,
                    "confidence": known(answers.confidence[row]),
                    "candidates": [item | {"chance": known(chance)} for item, chance in pairs],
                    "unknown": known(unknown),
                    "nearest": next(iter(listed(answers.nearest, row)), None),
                }
            )

    @property
    def as_json(self) -> dict[str, Any]:
        return {"results": self.results, "calibrated": self.calibrated}

    def save_table(self, path: Path) -> None:
        def cells(result: dict[str, Any]) -> dict[str, Any]:
            found = {key: result[key] for key in ("query", "label", "confidence")}
            nearest = result["nearest"] or {}
            found |= {f"nearest_{key}": nearest.get(key) for key in ("id", "label", "distance")}
            for place, item in enumerate(result["candidates"], 1):
                found |= {f"candidate_{place}": item["label"], f"chance_{place}": item["chance"]}
            return found | {"unknown": result["unknown"]}

        rows = list(map(cells, self.results))
        names = max(map(list, rows), key=len)
        write_results(path, self.as_json, names, [list(map(row.get, names)) for row in rows])

    def text(self) -> str:
        def chances(result: dict[str, Any]) -> str:
            if not self.calibrated:
                return ""
            pairs = [(item["label"], item["chance"]) for item in result["candidates"]]
            pairs.append(("none of these", result["unknown"]))
            return ", ".join(f"{name} {_percent(chance)}" for name, chance in pairs)

        rows = [(one["query"], one["label"] or "(unknown)", chances(one)) for one in self.results]
        first, second = (max(len(row[column]) for row in rows) for column in (0, 1))
        return "\n".join(visible(f"{a:<{first}}  {b:<{second}}  {c}".rstrip()) for a, b, c in rows)
