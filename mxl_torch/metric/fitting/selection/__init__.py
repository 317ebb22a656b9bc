"""Choosing a form and its settings on held-out data, and testing for a gain."""
