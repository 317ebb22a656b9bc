"""The coordinates that a metric is learned in."""
