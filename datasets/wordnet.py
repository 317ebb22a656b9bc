"""Definitions of nouns, classed by hypernym: about 5,000 for training and 5,000 for testing.

From WordNet 3.0, written and linked by the lexicographers of Princeton University; copyright 2006
by Princeton University, under the WordNet 3.0 licence. It is read from Debian's wordnet-base
package or --source.

A class is a hypernym with 5 to 20 definitions. The two parts have about 600 classes each and share
none. A row is a definition alone, without its noun and its examples. Named instances, nouns with
several hypernyms and definitions that occur more than once are left out.

The encoder is all-MiniLM-L6-v2, by the Sentence Transformers project (Apache 2.0): 384 dimensions,
mean-pooled and not normalised. It is downloaded from Hugging Face, unless --model names a folder.

pip install transformers
"""

import re
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
from encoders import MINILM, mean_pooled
from preparation import argument_parser, require, shuffled, write_split

CLASS_SIZES = range(5, 21)
ROWS = 5_000


def read_classes(file: Path) -> dict[str, list[str]]:
    """The definitions under each hypernym, which is named by its first word and its offset."""
    names, nouns = {}, []
    for line in file.read_text(encoding="utf-8").splitlines():
        if line.startswith(" "):  # The licence.
            continue
        head, _, gloss = line.partition(" | ")
        offset, _, _, word_count, *fields = head.split()
        names[offset] = f"{fields[0]}.{offset}"
        # A word has two fields. Then come the number of pointers, and four fields for each.
        pointers = fields[2 * int(word_count, 16) + 1 :]
        links = list(zip(pointers[::4], pointers[1::4], strict=True))
        definition = re.split(r'[;:,]\s*(?:e\.g\.,?\s*)?"', gloss)[0].strip("; ")
        nouns.append((definition, [link for link in links if link[0] in ("@", "@i")]))
    uses = Counter(definition.casefold() for definition, _ in nouns)
    classes = defaultdict(list)
    for definition, parents in nouns:
        if [symbol for symbol, _ in parents] == ["@"] and uses[definition.casefold()] == 1:
            classes[names[parents[0][1]]].append(definition)
    return dict(classes)


def split(classes: dict[str, list[str]], rows: int) -> list[list[str]]:
    """The classes of both parts: each goes whole to the smaller part, if it fits in ``rows``."""
    parts, sizes = [[], []], [0, 0]
    for name in shuffled(classes):
        size, side = len(classes[name]), sizes.index(min(sizes))
        if size in CLASS_SIZES and sizes[side] + size <= rows:
            parts[side].append(name)
            sizes[side] += size
    return parts


def main() -> None:
    parser = argument_parser(__doc__, "wordnet")
    parser.add_argument("--source", type=Path, default=Path("/usr/share/wordnet/data.noun"))
    parser.add_argument("--model", default=MINILM, help="a name on Hugging Face, or a folder")
    arguments = parser.parse_args()
    if not arguments.source.is_file():
        parser.error(f"{arguments.source} is missing: install wordnet-base or give --source")
    require("transformers")
    classes = read_classes(arguments.source)
    signatures, labels = [], []
    for part in split(classes, ROWS):
        texts = [text for name in part for text in classes[name]]
        signatures.append(mean_pooled(texts, arguments.model))
        labels.append(np.array([name for name in part for _ in classes[name]]))
    write_split(arguments.output, signatures, labels)


if __name__ == "__main__":
    main()
