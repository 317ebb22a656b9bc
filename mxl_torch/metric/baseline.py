"""The plain distance that a metric has to beat, for `fit` and `compare` alike."""

from collections.abc import Collection, Mapping


def baseline(forms: Collection[str], plain: Mapping[str, float]) -> str:
    """The name of the better plain distance, given their scores and the forms that were asked for.

    Whoever asks for the linear form alone needs one matrix, which cosine distance is not.
    """
    if set(forms) == {"linear"}:
        return "euclidean"
    return max(("euclidean", "cosine"), key=plain.__getitem__)
