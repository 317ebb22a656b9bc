"""All that `compare` finds of one search."""

from dataclasses import dataclass
from typing import Any

from mxl_torch._runtime.arguments import argument
from mxl_torch._runtime.progress import portion
from mxl_torch.comparison.distances import Distance
from mxl_torch.comparison.naming import Naming
from mxl_torch.comparison.scored import Scored
from mxl_torch.retrieval.scoring.intervals import Gain, mean_gain


@dataclass(frozen=True)
class Findings:
    """The search as it is ``scored``, its ``naming`` by any labelled gallery, and ``expanded``."""

    scored: Scored
    naming: Naming | None = None
    expanded: Scored | None = None

    @classmethod
    def of(cls, distances: dict[str, Distance], expand: int, options: dict[str, Any]) -> "Findings":
        search = next(iter(distances.values())).search
        if expand and search.gallery is None and search.answer_key.hidden:
            raise ValueError(
                f"the classes join two kinds of rows; for {argument('expand')}, give the kind that "
                f"an index would hold as the {argument('gallery')}"
            )
        with portion(0.3 if expand else 0.95):
            scored = Scored.of(distances, **options)
        with portion(0.1):
            naming = Naming.of(scored, options)
        return cls(scored, naming, scored.expanded(expand, **options) if expand else None)

    @property
    def known_and_new(self) -> dict[str, "Findings"]:
        expanded = self.expanded.known_and_new if self.expanded else {}
        parts = self.scored.known_and_new.items()
        return {name: Findings(part, None, expanded.get(name)) for name, part in parts}

    def expansion_gains(self) -> tuple[str, dict[str, Gain]]:
        """The distance of most interest, and what expansion adds to its first hit and ranking."""
        assert self.expanded is not None
        scored = self.scored
        name = scored.challenger
        if name is None:
            name = scored.baseline if scored.named else "cosine"
        before, after = (part.by_query[name].columns for part in (scored, self.expanded))
        keys, shared = ("recall@1", scored.headline), scored.shared.values()
        return name, {key: mean_gain(after[key] - before[key], shared) for key in keys}
