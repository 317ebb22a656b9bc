"""Naming a query after its nearest item, or saying that its class is not in the index."""
