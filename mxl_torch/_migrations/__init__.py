"""What stored pickles need: the names that they mention, and their states as they are now."""
