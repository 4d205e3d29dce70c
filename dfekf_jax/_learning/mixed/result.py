"""`MixedResult`: a fit with random effects."""

import dataclasses

import numpy as np

from ..result import FitResult
from .curves import Fitted
from .effects import Effects


@dataclasses.dataclass(frozen=True, kw_only=True)
class MixedResult(FitResult):
    """What `fit_mixed` found: a `FitResult`, whose `model` lists each series' Model at its mode.

    After the parameters, `names`, `cov`, `profile` and the table have `sd(name)` for each effect,
    and `corr(first, second)` for correlated ones. With three or more, those after the first
    effect's are partial correlations, such as `corr(second, third | first)`.

    Attributes:
        effects_sd: The effects' standard deviations, by name.
        effects_cov: Their covariance, in the order in which they were given.
        effects: By name, each series' most probable effect, `[series]`.
        effects_stderr: By name, the standard deviation of each of those given its series.
        shrinkage: By name, one less the standard deviation of `effects` over `effects_sd`. Near
            one, the series say little about their own effects.
        modes_not_found: The indices of the series whose effects are not at a mode.
    """

    effects_sd: dict[str, float]
    effects_cov: np.ndarray = dataclasses.field(repr=False, compare=False)
    effects: dict[str, np.ndarray] = dataclasses.field(repr=False, compare=False)
    effects_stderr: dict[str, np.ndarray] = dataclasses.field(repr=False, compare=False)
    shrinkage: dict[str, float]
    modes_not_found: tuple[int, ...] = ()
    _distribution: Effects = dataclasses.field(repr=False, compare=False)
    _searched: np.ndarray = dataclasses.field(repr=False, compare=False)
    _fitted: Fitted = dataclasses.field(repr=False, compare=False)

    def _entries(self) -> list[tuple[str, str]]:
        return super()._entries() + [(label, label) for label in self._distribution.labels]

    def _values(self) -> np.ndarray:
        return self._searched

    def __str__(self) -> str:
        """`FitResult`'s lines, and a table of the effects with their correlations."""
        names, correlated = self._distribution
        deviations = np.array(list(self.effects_sd.values()))
        correlations = self.effects_cov / np.outer(deviations, deviations)
        title = f"Effects in {len(self.effects[names[0]])} series"
        width = max(len(title), *(len(name) + 2 for name in names))
        lines = [f"{title:{width}} {'SD':>10} {'shrinkage':>10}{'  correlations' * correlated}"]
        for k, name in enumerate(names):
            row = "".join(f" {value:6.2f}" for value in correlations[k, : k + 1]) * correlated
            lines.append(
                f"{'  ' + name:{width}} {deviations[k]:10.4g} {self.shrinkage[name]:10.0%}{row}"
            )
        if self.modes_not_found:
            lines.append(f"No mode was found for the series {list(self.modes_not_found)}")
        return "\n".join([super().__str__(), *lines])

    def __getstate__(self) -> dict:
        fields = super().__getstate__()
        return fields | {
            "_fitted": self._fitted if fields["model"] else self._fitted._replace(typical=None)
        }
