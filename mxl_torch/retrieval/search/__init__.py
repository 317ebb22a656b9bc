"""Finding the nearest points, exactly or through one of faiss's indexes."""
