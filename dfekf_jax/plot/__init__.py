"""Figures. Each function draws on Matplotlib axes, new ones by default, and returns them."""

from ._estimates import estimate, innovations, modes, readings
from ._fits import effects, individuals, posterior, profile
from ._studies import consistency, rmse

__all__ = [
    "consistency",
    "effects",
    "estimate",
    "individuals",
    "innovations",
    "modes",
    "posterior",
    "profile",
    "readings",
    "rmse",
]
