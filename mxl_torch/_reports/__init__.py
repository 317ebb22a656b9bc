"""Results as files: self-contained HTML pages, and tables."""
