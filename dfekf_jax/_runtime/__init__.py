"""Compiling programs and running them on lanes, cores and devices. It knows nothing of filters."""
