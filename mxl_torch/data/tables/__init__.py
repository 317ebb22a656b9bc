"""Signatures in tables: text or Parquet to cells, cells to numbers, columns to their roles."""
