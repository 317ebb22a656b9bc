"""Searches with two sides, in which queries look for the items of a gallery."""
