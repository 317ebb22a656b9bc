"""Queries and documents: a Debian package's one-line synopsis has to find its long description.

The gallery has 6,000 descriptions. Half of their synopses are for training, and the other half for
testing. Packages that share a synopsis or a first paragraph, as a library and its headers do, are
used once.

The texts were written by Debian's package maintainers, and each is under its package's licence.
They are read from --source, or else from apt's English descriptions, which change with each point
release. To fetch those: apt-get update -o Acquire::Languages=en

The encoder is that of wordnet.py: all-MiniLM-L6-v2, mean-pooled and not normalised.

pip install transformers
"""

import re
import subprocess
from pathlib import Path

import numpy as np
from encoders import MINILM, mean_pooled
from preparation import argument_parser, require, shuffled

DOCUMENTS, LEAST_WORDS = 6_000, 20
LISTS = Path("/var/lib/apt/lists")


def read_packages(text: str) -> dict[str, tuple[str, str]]:
    """Each package's synopsis and description, in an order that the file's does not change."""
    entries = re.findall(
        r"^Package: (\S+)\n(?:.+\n)*?Description-en: (.+)\n((?: .*\n)*)", text, re.M
    )
    texts = {name: (synopsis, body) for name, synopsis, body in sorted(entries)}
    packages, seen = {}, set()
    for name in shuffled(texts):
        synopsis, body = texts[name]
        paragraphs = [" ".join(part.split()) for part in body.split("\n .\n")]
        marks = {synopsis.casefold(), paragraphs[0].casefold()}
        description = " ".join(paragraphs)
        if not marks & seen and len(description.split()) >= LEAST_WORDS:
            packages[name] = synopsis, description
        seen |= marks
    return packages


def apt_descriptions() -> str:
    """The largest of apt's lists of English descriptions, or nothing."""
    lists = sorted(LISTS.glob("*_Translation-en*"), key=lambda file: file.stat().st_size)
    if not lists:
        return ""
    command = ["/usr/lib/apt/apt-helper", "cat-file", str(lists[-1])]
    return subprocess.run(command, capture_output=True, check=True, encoding="utf-8").stdout


def main() -> None:
    parser = argument_parser(__doc__, "debian")
    parser.add_argument("--source", type=Path, help="an uncompressed Translation-en file")
    parser.add_argument("--model", default=MINILM, help="a name on Hugging Face, or a folder")
    arguments = parser.parse_args()
    text = arguments.source.read_text("utf-8") if arguments.source else apt_descriptions()
    if not (packages := read_packages(text)):
        parser.error("found no descriptions: run apt-get update -o Acquire::Languages=en")
    require("transformers")
    names = np.array(list(packages)[:DOCUMENTS])
    synopses, descriptions = (
        mean_pooled([packages[name][side] for name in names], arguments.model) for side in (0, 1)
    )
    arguments.output.mkdir(parents=True, exist_ok=True)
    np.savez(arguments.output / "gallery.npz", signatures=descriptions, ids=names)
    for part, rows in zip(("train", "test"), np.array_split(range(len(names)), 2), strict=True):
        ids = np.char.add("synopsis/", names[rows])
        lines = (f"{query} 0 {name} 1\n" for query, name in zip(ids, names[rows], strict=True))
        (arguments.output / f"{part}.qrels").write_text("".join(lines), "utf-8")
        np.savez(arguments.output / f"{part}.npz", signatures=synopses[rows], ids=ids)
        print(f"{arguments.output / part}.npz: {len(rows):,} queries for {len(names):,} documents")


if __name__ == "__main__":
    main()
