"""Which rows match, and the minibatches that teach it. Start with `interface`."""
