"""Marking a search: which items match a query, how they are ranked, and the scores."""
