"""Mathematical expressions as one graph, and their values in NumPy or JAX."""
