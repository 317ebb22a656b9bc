"""Customers' messages to a bank, with 77 intents: 10,003 for training and 3,080 for testing.

Banking77, collected and labelled by PolyAI (Casanueva, Temčinas, Gerz, Henderson and Vulić,
"Efficient Intent Detection with Dual Sentence Encoders", 2020); CC BY 4.0. The split is theirs.
It is downloaded from their repository, unless --source names a copy of its "banking_data" folder.

The encoder is all-MiniLM-L6-v2, by the Sentence Transformers project (Apache 2.0): 384 dimensions,
mean-pooled and scaled to length 1. It is downloaded from Hugging Face, unless --model names a
folder.

pip install transformers
"""

import csv
from pathlib import Path

import numpy as np
from encoders import MINILM, mean_pooled
from preparation import argument_parser, published, require, write_split

REPOSITORY = "PolyAI-LDN/task-specific-datasets", "57ec275d8078af65b7731c2a98be812d844a6d6b"


def main() -> None:
    parser = argument_parser(__doc__, "banking")
    parser.add_argument("--source", type=Path, help="the folder with train.csv and test.csv")
    parser.add_argument("--model", default=MINILM, help="a name on Hugging Face, or a folder")
    arguments = parser.parse_args()
    require("transformers")
    signatures, labels = [], []
    with published(arguments.source, *REPOSITORY, "banking_data", "train.csv") as folder:
        for part in ("train", "test"):
            with (folder / f"{part}.csv").open(encoding="utf-8-sig", newline="") as file:
                messages = list(csv.DictReader(file))
            rows = mean_pooled([message["text"] for message in messages], arguments.model)
            signatures.append(rows / np.linalg.norm(rows, axis=1, keepdims=True))
            labels.append(np.array([message["category"] for message in messages]))
    write_split(arguments.output, signatures, labels)


if __name__ == "__main__":
    main()
