"""The rules that translate JAX's primitives, by subject. Importing a module registers its rules."""

from . import arithmetic, calls, indexing, linalg, random, shapes, sorting
from .table import RULES, dtype_of, shape_of, translate

__all__ = [
    "RULES",
    "arithmetic",
    "calls",
    "dtype_of",
    "indexing",
    "linalg",
    "random",
    "shape_of",
    "shapes",
    "sorting",
    "translate",
]
