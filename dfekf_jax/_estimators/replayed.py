"""A filter whose beliefs after the readings are known already, so that only a smoother has work."""

import jax.numpy as jnp
from jaxtyping import PyTree

from .._data.timeline import TimeAndInput
from .._linalg.arrays import Flags
from .._runtime.masking import select, where
from .protocol import Estimator, Gaussian
from .records import Update
from .sampling.members import Lineage


class Replayed:
    """In all but its measurement update, it is the filter that it wraps."""

    reads_gaps = False

    def __init__(self, inner: Estimator) -> None:
        self.inner = inner

    def __getattr__(self, name: str) -> PyTree:
        return getattr(self.inner, name)

    def measurement_update(
        self, belief: PyTree, now: TimeAndInput, given: tuple[Gaussian, Flags]
    ) -> tuple[PyTree, Update]:
        """It is given a belief as a State holds it, and whether to keep the prediction instead."""
        known, unread = given
        nothing = jnp.full((self.system.m, 1), jnp.nan, self.system.dtype)
        before = self.inner.measurement_update(belief, now, nothing)[1]
        # Which members meet a reading depends on whether there is one, but not on its value.
        lineage = self.inner.measurement_update(belief, now, where(unread, nothing, 0))[1].belief
        belief = select(unread, belief, self.inner.start(known))
        belief, after = self.inner.measurement_update(belief, now, nothing)
        if isinstance(lineage, Lineage):
            after = after._replace(belief=lineage._replace(analysis=after.belief.analysis))
        return belief, after._replace(predicted=before.predicted)
