"""Benchmarks, each run as `python -m benchmarks.NAME` on whatever device JAX finds."""

import jax

jax.config.update("jax_enable_x64", True)
