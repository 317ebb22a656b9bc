"""What the page would say of the grocery test photos, with a third of the products indexed."""

import numpy as np

from experiments.benchmarks.bench import publish
from experiments.benchmarks.photos import FOLDER
from mxl_torch import Index, fit
from mxl_torch.data import read

SURE = 0.9  # as in the page's script


def main() -> None:
    train, test = (read(FOLDER / "grocery" / part, cache=True) for part in ("train", "test"))
    names, rows = np.unique(train.labels), []
    for third in range(3):
        items = train.take(np.isin(train.labels, names[third::3]))
        answers = Index.build(items, fit(items, progress=False)).identify(test)
        inside, named = np.isin(test.labels, names[third::3]), answers.unknown < SURE
        is_sure = answers.confidence >= SURE
        hits = answers.candidates == test.labels[:, None]
        shown = np.where(is_sure, hits[:, 0], named & hits.any(1))
        shares = shown[inside], is_sure[inside], is_sure[~inside], ~named[~inside]
        rows.append([third + 1, *(f"{100 * share.mean():.1f}" for share in shares)])
    header = ["Indexed: their name is shown", "under a sure name", "Others: under a sure name"]
    publish("page", ["Third", *header, "not in the catalogue"], rows)


if __name__ == "__main__":
    main()
