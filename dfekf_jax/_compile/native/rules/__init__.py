"""The rules that translate JAX's primitives, by subject. Importing a module registers its rules."""

from . import arithmetic, calls, indexing, linalg, random, shapes, sorting
from .table import dtype_of, rule_for, shape_of, translate

__all__ = [
    "arithmetic",
    "calls",
    "dtype_of",
    "indexing",
    "linalg",
    "random",
    "rule_for",
    "shape_of",
    "shapes",
    "sorting",
    "translate",
]
