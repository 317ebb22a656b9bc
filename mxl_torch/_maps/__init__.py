"""The map from signatures to points, below the metrics and indexes that hold one."""
