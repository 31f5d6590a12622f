"""Private. The callback, the dataset wrapper, the embedding pass and the work across ranks."""
