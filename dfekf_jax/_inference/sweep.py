"""The one loop over times and stages. Every call is a view of it."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._data.timeline import Interval, Row, pick
from .._estimators.protocol import Belief, Estimator, Gaussian, Reading, Record
from .._method.schemes import Stage
from .._runtime.tracing import vary_like
from .mesh import Mesh


def sweep(
    estimator: Estimator[Belief, Reading, Record],
    prior: Gaussian,
    rows: Row,
    readings: Reading,
    mesh: Mesh,
) -> tuple[Belief, Record]:
    """The last belief, and the records of all rows, stacked as `rows` and `readings` are."""
    scheme, advance = estimator.scheme, estimator.advance

    def visit(belief: Belief, row: Row, reading: Reading) -> tuple[Belief, Record]:
        return estimator.condition(estimator.arrive(belief, row.fault), row.end, reading)

    def cross(belief: Belief, interval: Interval, first: Array | int) -> Belief:
        count = scheme.stages(interval.substeps).max()
        if mesh.width is None:
            return lax.fori_loop(
                jnp.int32(0), count, lambda j, b: advance(b, scheme.stage(interval, j)), belief
            )

        def take(belief: Belief, fields: tuple) -> tuple[Belief, None]:
            stage = Stage(interval, *fields)
            if mesh.full:
                return advance(belief, stage), None
            return lax.cond(stage.number < count, advance, lambda b, _: b, belief, stage), None

        numbers = first + jnp.arange(mesh.width, dtype=jnp.int32)
        return lax.scan(take, belief, jax.vmap(lambda j: scheme.stage(interval, j)[1:])(numbers))[0]

    def whole_row(belief: Belief, entry: tuple[Row, Reading]) -> tuple[Belief, Record]:
        return visit(cross(belief, entry[0].interval, 0), *entry)

    def piece(belief: Belief, entry: tuple[Row, Reading, Array, Array]) -> tuple[Belief, Record]:
        row, reading, first, closes = entry
        belief = cross(belief, row.interval, first)
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(visit, belief, row, reading)[1])
        return lax.cond(closes, lambda b: visit(b, row, reading), lambda b: (b, nothing), belief)

    # Reverse mode keeps only the belief at each row, and runs the row again when it gets there.
    belief, pieces = vary_like(estimator.start(prior), rows), mesh.pieces
    if pieces is None:
        return lax.scan(jax.checkpoint(whole_row, prevent_cse=False), belief, (rows, readings))
    entries = *pick((rows, readings), pieces.interval), pieces.first, pieces.closes
    belief, records = lax.scan(jax.checkpoint(piece, prevent_cse=False), belief, entries)
    return belief, pick(records, pieces.last)
