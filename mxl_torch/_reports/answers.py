"""The names that an index gave to queries, as JSON, a table and text."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mxl_torch._reports.neighbours import listed
from mxl_torch._reports.tables import write_results
from mxl_torch._reports.terminal import visible

UNCALIBRATED = (
    "The index has too few classes that its metric did not learn from, so the confidence is not "
    "calibrated, and only puts the queries in order."
)


@dataclass
class Named:
    """The ``results`` so far."""

    results: list[dict[str, Any]] = field(default_factory=list)
    calibrated: bool = True

    def add(self, names: list[str], answers: Any) -> None:
        """Add `Index.identify`'s result for the queries of these names."""
        self.calibrated &= answers.calibrated
        for row, name in enumerate(names):
            self.results.append(
                {
                    "query": name,
                    "label": str(answers.labels[row]) or None,
                    "confidence": float(answers.confidence[row]),
                    "nearest": next(iter(listed(answers.nearest, row)), None),
                }
            )

    @property
    def as_json(self) -> dict[str, Any]:
        return {"results": self.results, "calibrated": self.calibrated}

    def save_table(self, path: Path) -> None:
        own, theirs = ["query", "label", "confidence"], ["id", "label", "distance"]
        table = [
            [*(result[key] for key in own), *map((result["nearest"] or {}).get, theirs)]
            for result in self.results
        ]
        write_results(path, self.as_json, own + [f"nearest_{key}" for key in theirs], table)

    def text(self) -> str:
        width, lines = max(len(result["query"]) for result in self.results), []
        for result in self.results:
            label, nearest = result["label"], result["nearest"]
            if not label:
                label = f"(unknown; nearest is {nearest['label']})" if nearest else "(unknown)"
            lines.append(f"{result['query']:<{width}}  {result['confidence']:.3f}  {label}")
        return "\n".join(map(visible, lines))
