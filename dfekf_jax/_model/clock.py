"""The place where pickles of release 4d6fa09 look for these classes."""

from .._data.clock import HostFloat, Origin

__all__ = ["HostFloat", "Origin"]
