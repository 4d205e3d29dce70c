"""The smoother of a `Switching`: a Rauch-Tung-Striebel step for each mode, and Kim's probabilities.

With `μᵢⱼ` the filter's probability that mode j came from mode i, the smoothed probability of that
pair is taken to be `μᵢⱼ` times the smoothed one of j. That is exact if the readings depend on the
past only through the mode. Each mode's estimate is then the mixture of the steps back from all j.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..._data.timeline import TimeAndInput, at_readings, pick
from ..._estimators.gaussian.joint import BackwardStep, Joint, JointGaussian, backward_step
from ..._estimators.protocol import Gaussian
from ..._estimators.switching.base import Mixture, PerMode, stacked
from ..._estimators.switching.imm import as_held, from_held
from ..._estimators.switching.mixing import collapse, mixing_weights, reading_moments, safe_log
from ..._linalg.arrays import Matrix, beside, gram, identity, remainder_after
from ..._linalg.triangular import triangularise
from ..._method.forms import Cholesky
from ..._runtime.masking import where
from ..job import Data, Setup, unpack
from ..sweep import forward, sweep
from .gaussian import before_last, describer
from .passes import step_back
from .smoothed import Smoothed

# For each mode its step back, and the earlier mean that this starts from; then the `μᵢⱼ`.
_Steps = tuple[BackwardStep, Array, Matrix]


class _JointModes(PerMode[Mixture, _Steps]):
    """Each mode's joint Gaussian of the states now and at the last reading, mixed as one vector."""

    each: list[Joint]

    def start(self, prior: Gaussian) -> Mixture:
        return self._restarted(from_held(prior))

    def _restarted(self, filtered: Mixture) -> Mixture:
        parts = tuple(e.start(part) for e, part in zip(self.each, filtered.parts, strict=True))
        stay = identity(len(parts), filtered.logs.dtype) + jnp.zeros_like(filtered.logs)
        return Mixture(parts, filtered.logs, (stacked(filtered.parts).mean, stay))

    def switch(self, mixture: Mixture, transition: Matrix) -> Mixture:
        (weights, logs), parts = mixing_weights(mixture.logs, transition), stacked(mixture.parts)
        means, n = jnp.concatenate([parts.mean, mixture.more[0]], axis=1), self.modes.n
        mixed, earlier = [], []
        for mode, (estimator, part) in enumerate(zip(self.each, mixture.parts, strict=True)):
            mean, columns = collapse(weights[:, mode], means, parts.root)
            lower, now = triangularise(columns, 0), estimator.system.maps.clip(mean[:n])
            root = beside(estimator.form.orient(lower[:, :n], n), lower[:, n:])
            mixed.append(JointGaussian(now, root, remainder_after(part.mean, part.remainder, now)))
            earlier.append(mean[n:])
        return Mixture(tuple(mixed), logs, (jnp.stack(earlier), weights))

    def measurement_update(
        self, mixture: Mixture, now: TimeAndInput, filtered: Mixture
    ) -> tuple[Mixture, _Steps]:
        steps = stacked([backward_step(part) for part in mixture.parts]), *mixture.more
        return self.project(self._restarted(filtered), now), steps


def smooth_modes(setup: Setup, data: Data) -> Smoothed:
    history, (modes, prior, rows) = forward(setup, data), unpack(setup, data)
    systems, method = modes.systems, setup.method.single  # type: ignore[attr-defined]
    joint = _JointModes(modes, [Joint(system, method) for system in systems])  # type: ignore[arg-type]
    steps = sweep(joint, prior, rows, history.belief, setup.mesh)[1]
    count, last = len(systems), pick(history.belief, -1)

    def back(later: tuple, entry: _Steps) -> tuple[tuple, tuple]:
        (probabilities, *moments), (each, earlier, weights) = later, entry
        means, roots = stacked(
            [step_back(pick(moments, j), earlier[j], pick(each, j)) for j in range(count)]
        )
        pairs = weights * probabilities
        totals = pairs.sum(axis=1)
        shares = pairs / where(totals > 0, totals, 1)[:, None]
        shares = where(totals[:, None] > 0, shares, identity(count, shares.dtype))
        mixed = (collapse(own, means, roots) for own in shares)
        return (totals, *stacked([(mean, triangularise(root, 0)) for mean, root in mixed])), later

    final = stacked([(part.mean, method.form.shown_factor(part.covariance)) for part in last.parts])
    smoothed = lax.scan(back, (jnp.exp(last.logs), *final), steps, reverse=True)[1]
    describe = [describer(system, method) for system in systems]

    def described(entry: tuple) -> tuple[dict, Gaussian]:
        now, earlier, (probabilities, means, roots) = entry
        each = [fn(now, means[j], roots[j], earlier) for j, fn in enumerate(describe)]
        parts, readings = tuple(own[0] for own in each), stacked([own[1] for own in each])
        held: PyTree = as_held(Cholesky(), Mixture(parts, safe_log(probabilities)))
        expected = reading_moments(systems[0], probabilities, *readings)
        fields = {"means": held.mean, "covs": gram(held.covariance.root)}
        fields |= dict(zip(("reading_means", "reading_covs"), expected, strict=True))
        return fields | {"mode_probabilities": probabilities}, held

    entries = at_readings(rows, rows.end), before_last(smoothed[0]), smoothed
    return Smoothed(*lax.map(described, entries), history.substeps, history.summary, {})  # type: ignore[call-arg]
