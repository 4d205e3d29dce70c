"""The Gaussian distribution of the random effects, as entries of the vector that is searched."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._compile.tracing import HostOrTraced, namespace
from ..._data.arrays import Number, as_positive
from ..coordinates import Extra

# A partial correlation stops here, where the factor of the covariance still has a derivative.
MAX_CORRELATION = 0.9999


class Effects(NamedTuple):
    """Their standard deviations come first, then their partial correlations if they have any.

    The correlation of effects `j < i` is the one given all effects before `j`. Any such numbers
    between −1 and 1 make a valid correlation matrix, so a box holds the search.
    """

    names: tuple[str, ...]
    correlated: bool

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(itertools.combinations(range(len(self.names)), 2)) * self.correlated

    @property
    def size(self) -> int:
        return len(self.names) + len(self.pairs)

    @property
    def labels(self) -> list[str]:
        names = self.names

        def given(j: int) -> str:
            return f" | {', '.join(names[:j])}" if j else ""

        correlations = (f"corr({names[j]}, {names[i]}{given(j)})" for j, i in self.pairs)
        return [*(f"sd({name})" for name in names), *correlations]

    def coordinates(self, deviations: Mapping[str, Number]) -> list[Extra]:
        starts = [float(as_positive(f"effects[{name!r}]", deviations[name])) for name in self.names]
        limits = -MAX_CORRELATION, MAX_CORRELATION
        return [
            Extra(label, starts[k], True) if k < len(starts) else Extra(label, 0.0, False, limits)
            for k, label in enumerate(self.labels)
        ]

    def factor(self, values: HostOrTraced) -> HostOrTraced:
        """The lower triangular `L` with `L Lᵀ = Ω`, from the last `size` of these values.

        With partial correlations `ρ` and `ρᵢᵢ = 1`, `Lᵢⱼ = σᵢ ρᵢⱼ ∏ₖ √(1 − ρᵢₖ²)` over `k < j`.
        """
        xp, count = namespace(values), len(self.names)
        deviations, partial = xp.split(values[len(values) - self.size :], [count])
        places = np.zeros((count, count, len(partial)), values.dtype)
        for k, (j, i) in enumerate(self.pairs):
            places[i, j, k] = 1
        rho = (places * partial).sum(axis=-1)
        left = xp.cumprod(xp.sqrt(1 - rho**2), axis=1)
        before = xp.concatenate([xp.ones_like(left[:, :1]), left[:, :-1]], axis=1)
        return deviations[:, None] * (rho + np.eye(count, dtype=values.dtype)) * before


def read_effects(effects: object, correlated: bool) -> Effects:
    if not (isinstance(effects, Mapping) and effects and all(isinstance(k, str) for k in effects)):
        raise TypeError(
            "`effects` must map each random effect's name to its starting standard deviation, as "
            f'in {{"rate": 0.3}}, but it is {effects!r}.'
        )
    if not isinstance(correlated, bool | np.bool_):
        raise TypeError(f"`correlated` must be True or False, not {correlated!r}.")
    return Effects(tuple(effects), bool(correlated))
