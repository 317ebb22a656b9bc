"""Naming a query: the chance of each near class, and of none."""
