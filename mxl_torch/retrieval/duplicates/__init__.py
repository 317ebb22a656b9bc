"""Rows that are equal or nearly so, and labels that a row's neighbours contradict."""
