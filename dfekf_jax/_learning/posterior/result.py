"""`Posterior`: draws of a fit's parameters."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import PyTree

from .diagnostics import effective_size, rhat

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True)
class Posterior:
    """What `FitResult.sample` drew. `print` shows a line for each parameter.

    Attributes:
        params: The draws in your units, in the structure of the fit's, with leaves
            `[chains, samples, …]`.
        rhat: Rank-normalised split R-hat, in the same structure. It should be below 1.01.
        ess: The effective number of draws, over all chains, in the same structure.
        divergences: How many draws of NUTS diverged.
        names: The fit's, one for each scalar.
    """

    params: PyTree = dataclasses.field(repr=False)
    rhat: PyTree
    ess: PyTree
    divergences: int
    names: tuple[str, ...]
    _draws: np.ndarray = dataclasses.field(repr=False)  # `[names, chains, samples]`

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each draw, indexed by `chain` and `draw`, and a column for each of `names`."""
        import pandas

        ranges = map(range, self._draws.shape[1:])
        index = pandas.MultiIndex.from_product(list(ranges), names=("chain", "draw"))
        return pandas.DataFrame(self._draws.reshape(len(self.names), -1).T, index, self.names)

    def to_arviz(self) -> PyTree:
        """ArviZ's container for the draws, with a variable for each of `names`."""
        import arviz

        draws = dict(zip(self.names, self._draws, strict=True))
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=draws)
        return arviz.from_dict({"posterior": draws})

    def __str__(self) -> str:
        """Each parameter's mean, standard deviation, central interval and diagnostics."""
        _, chains, samples = self._draws.shape
        lines = [f"{chains} chains of {samples} draws; {self.divergences} divergences"]
        for name, draws in zip(self.names, self._draws, strict=True):
            low, high = np.quantile(draws, [0.025, 0.975])
            lines.append(
                f"  {name} = {draws.mean():.4g} ± {draws.std():.2g}, 95% from {low:.4g} to "
                f"{high:.4g}; R-hat {rhat(draws):.3f}, ESS {effective_size(draws):.0f}"
            )
        return "\n".join(lines)
