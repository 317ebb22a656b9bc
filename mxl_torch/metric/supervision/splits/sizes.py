"""How much to hold out, and whether in whole classes."""

import numpy as np

from mxl_torch._inputs.arrays import Array

FOLDS = 4
# Enough held-out queries to see a gain of about a point; more would only cost time.
HELD_OUT = 2500
# A set with more than this share of the rows cannot be held out, and says little of its members.
MOST = 0.6
# Fewer held-out classes than this differ too much for a true gain to stand out among them. The
# choice between a metric and plain distance then counts their queries. Intervals never do.
FEW_CLASSES = 40
# Whole classes can be held out of so many, and are by default out of so many.
LEAST_CLASSES, ENOUGH_CLASSES = 2 * FOLDS, 3 * FOLDS
# Fewer classes than this, with more rows each than this, are a closed set like digits or letters.
_CLOSED_CLASSES, _CLOSED_ROWS = 32, 250


def fold_count(total: int) -> tuple[int, int]:
    """Into how many parts to cut ``total`` queries, and how many to hold out in turn."""
    parts = max(FOLDS, total // HELD_OUT)
    return parts, min(FOLDS, max(1, round(HELD_OUT * parts / total)))


def can_spare_classes(classes: int, rows: int, asked: bool) -> bool:
    """Whether to hold out whole classes beside items, if that was ``asked`` for or by default."""
    if asked:
        return classes >= LEAST_CLASSES
    closed = classes < _CLOSED_CLASSES and rows > _CLOSED_ROWS * classes
    return classes >= ENOUGH_CLASSES and not closed


def class_parts(parts: int, classes: int) -> int:
    """Those parts, or fewer if each would have too few classes to speak for new ones."""
    return max(FOLDS, min(parts, classes // FEW_CLASSES))


def are_many_and_small(sizes: Array, classes: int, flexible: bool) -> bool:
    """Whether to hold out whole classes, given the size of each row's class.

    Many small classes cannot be split, and usually mean that new ones will be queried. A flexible
    form has more to lose on those, so for it the limit on their size grows with their number.
    """
    return classes >= ENOUGH_CLASSES and bool(np.median(sizes) < max(5 * FOLDS, classes * flexible))
