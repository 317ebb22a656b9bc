"""From a path to its rows: one file or a folder of parts, and the splits among them."""
