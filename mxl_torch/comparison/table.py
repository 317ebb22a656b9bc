"""The scores and the gains as a file: for a paper, or for a program."""

from pathlib import Path
from typing import Any

from mxl_torch._reports.markup import latex, markdown
from mxl_torch._reports.tables import write_results
from mxl_torch._runtime.storage import replacing
from mxl_torch.comparison import wording
from mxl_torch.comparison.scored import Scored
from mxl_torch.metric.summary import score_name

_MARKUP = {".md": markdown, ".tex": latex}
SUFFIXES = (*_MARKUP, ".csv", ".tsv", ".parquet", ".json", ".jsonl")


def write_table(path: Path, scored: Scored, whole: dict[str, Any]) -> None:
    """In the format of the name's suffix. ``whole`` is what a ``.json`` file gets."""
    if not (markup := _MARKUP.get(path.suffix.lower())):
        records = _records(scored)
        names = [*dict.fromkeys(name for record in records for name in record)]
        return write_results(path, whole, names, [[*map(one.get, names)] for one in records])
    text = markup(_blocks(scored), " ".join(filter(None, _notes(scored))))
    with replacing(path) as temporary:
        temporary.write_text(text, "utf-8")


def _records(scored: Scored) -> list[dict[str, Any]]:
    records: dict[str, dict[str, Any]] = {
        name: {"name": str(name), **means} for name, means in scored.means.items()
    }
    for name, gains in scored.gains.items():
        records[name]["baseline"] = str(scored.baseline)
        for key, gain in gains.items():
            ends = zip(("gain", "gain_low", "gain_high"), gain, strict=True)
            records[name] |= {f"{key}_{end}": value for end, value in ends}
    return [*records.values()]


def _blocks(scored: Scored) -> list[list[list[str]]]:
    def signed(value: float) -> str:
        return f"{100 * value:+.1f}".replace("-", "\N{MINUS SIGN}")

    gains = [
        [
            f"{scored.title(name)} \N{MINUS SIGN} {scored.title(scored.baseline)}",
            *("{} ({}, {})".format(*map(signed, gain)) for gain in own.values()),
        ]
        for name, own in scored.gains.items()
    ]
    heading = ["", *map(score_name, scored.keys)]
    return [[heading], wording.score_rows(scored, "\N{PLUS-MINUS SIGN}"), gains]


def _notes(scored: Scored) -> list[str]:
    interval = f"In brackets is each gain's 95% interval across the {wording.draws(scored)}."
    return [
        "Scores are in per cent.",
        wording.setting(scored),
        interval if scored.gains else "",
        *(
            f"{scored.title(name)} was trained on these rows, so its scores are too good."
            for name in scored.on_training_data
        ),
    ]
