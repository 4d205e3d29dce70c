"""Independent answers in NumPy and SciPy. Nothing here imports JAX or the package."""
