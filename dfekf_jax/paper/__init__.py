"""The scenarios and the named filters of Kulikova and Kulikov's paper."""

from ._methods import methods
from ._scenarios import TIMES, example1, radar

__all__ = ["TIMES", "example1", "methods", "radar"]
