"""Duplicates and doubted labels as JSON, a table, text and a page."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mxl_torch._inputs.arrays import Array
from mxl_torch._reports.pages import Page, tile
from mxl_torch._reports.terminal import visible
from mxl_torch.data.dataset import Dataset
from mxl_torch.retrieval.duplicates.mislabels import Vote
from mxl_torch.retrieval.duplicates.pictures import size_of

# How many groups, and how many labels, a terminal and a page show; and how many of one group
_PRINTED, _SHOWN, _MEMBERS = 20, 100, 12
_COLUMNS = ["finding", "group", "id", "label", "split", "distance", "suggested", "votes", "voters"]


@dataclass(frozen=True, eq=False)
class Listing:
    """The ``groups`` within ``reach`` among a dataset's ``points``, and the ``votes`` on labels."""

    dataset: Dataset
    points: Array
    reach: float
    groups: list[Array]
    votes: list[Vote]
    labelled: bool

    @cached_property
    def as_json(self) -> dict[str, Any]:
        names, details = self.dataset.names(), (self.dataset.labels, self.dataset.splits)

        def item(row: int) -> dict[str, Any]:
            label, split = (None if column is None else str(column[row]) for column in details)
            return {"id": str(names[row]), "label": label or None, "split": split or None}

        def members(rows: Array) -> list[dict[str, Any]]:
            gaps = np.linalg.norm(self.points[rows] - self.points[rows[0]], axis=1).tolist()
            return [item(row) | {"distance": gap} for row, gap in zip(rows, gaps, strict=True)]

        def doubted(vote: Vote) -> dict[str, Any]:
            counts = {"votes": vote.votes, "voters": len(vote.voters)}
            return item(vote.row) | {"suggested": vote.label} | counts

        return {
            "rows": len(self.dataset),
            "max_distance": self.reach,
            "groups": list(map(members, self.groups)),
            "mislabelled": list(map(doubted, self.votes)),
        }

    def table(self) -> tuple[list[str], list[list[Any]]]:
        """The names of the columns, and the rows."""
        rows = [
            item | {"finding": "duplicate", "group": number}
            for number, group in enumerate(self.as_json["groups"], 1)
            for item in group
        ]
        rows += [item | {"finding": "mislabelled"} for item in self.as_json["mislabelled"]]
        return _COLUMNS, [[row.get(name) for name in _COLUMNS] for row in rows]

    def text(self) -> str:
        headlines = self._headlines()
        lines = [headlines[0]]
        for number, group in enumerate(self.as_json["groups"][:_PRINTED], 1):
            line = f"{number:>4}  {', '.join(item['id'] for item in group[:_MEMBERS])}"
            if len(group) > _MEMBERS:
                line += f", and {len(group) - _MEMBERS:,} more"
            lines.append(f"{line} ({remark})" if (remark := _remark(group)) else line)
        if self.labelled:
            lines.append(headlines[1])
        said = "      {id}: labelled {label}, but {votes} of its nearest {voters} are {suggested}"
        lines += [said.format(**item) for item in self.as_json["mislabelled"][:_PRINTED]]
        if max(len(self.groups), len(self.votes)) > _PRINTED:
            lines.append(f"The first {_PRINTED} are shown; a saved list has them all.")
        return "\n".join(map(visible, lines))

    def page(self) -> Page:
        dataset, found = self.dataset, self.as_json
        groups = [
            {
                "size": len(rows),
                "remark": _remark(items),
                "tiles": self._best_first(rows),
            }
            for rows, items in zip(self.groups[:_SHOWN], found["groups"], strict=False)
        ]
        doubted = [
            {
                "found": item,
                "item": tile(dataset, vote.row, mark="miss"),
                "tiles": [tile(dataset, row) for row in vote.voters[:4]],
            }
            for vote, item in zip(self.votes[:_SHOWN], found["mislabelled"], strict=False)
        ]
        values = {
            "headlines": self._headlines(),
            "groups": groups,
            "doubted": doubted,
            "labelled": self.labelled,
            "most": _SHOWN if max(len(self.groups), len(self.votes)) > _SHOWN else None,
        }
        return Page("duplicates", str(dataset._path or ""), values)

    def _best_first(self, rows: Array) -> list[dict[str, Any]]:
        """The tiles of a group, from the copy to keep."""
        sizes = {row: size_of(self.dataset, row) for row in rows.tolist()}
        order = sorted(sizes, key=lambda row: (-sizes[row][0] * sizes[row][1], -sizes[row][2]))
        return [
            tile(
                self.dataset, row, mark=None if place else "keep", size=sizes[row][0] and sizes[row]
            )
            for place, row in enumerate(order[:_MEMBERS])
        ]

    def _headlines(self) -> tuple[str, str]:
        groups, doubted = self.groups, len(self.votes)
        return (
            f"{len(groups):,} {'group' if len(groups) == 1 else 'groups'} of near duplicates, with "
            f"{sum(map(len, groups)):,} of the {len(self.dataset):,} items, "
            f"at distances up to {self.reach:.4g}"
            + ("." if self.dataset.files is None else ", or as copies of one picture."),
            f"{doubted:,} {'item is' if doubted == 1 else 'items are'} probably mislabelled.",
        )


def _remark(group: list[dict[str, Any]]) -> str:
    """What is amiss in a group, besides its being one."""
    mixed = [
        f"{key}s" for key in ("label", "split") if len({item[key] for item in group} - {None}) > 1
    ]
    return f"their {' and '.join(mixed)} differ" if mixed else ""
