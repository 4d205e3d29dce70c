"""The JAX settings under which the library's own code runs, whatever the user's are."""

import contextlib
from collections.abc import Iterator

import jax

# A user may have set these two to raise.
_PROMOTION = (jax.numpy_rank_promotion, "allow"), (jax.numpy_dtype_promotion, "standard")
_SETTINGS = (
    *_PROMOTION,
    # A GPU's default rounds the factors of a product, which would swamp small differences.
    (jax.default_matmul_precision, "highest"),
    # The other kind would give a key other runs.
    (jax.threefry_partitionable, True),
)


@contextlib.contextmanager
def library_settings(*, only_promotion: bool = False) -> Iterator[None]:
    """A rule for a derivative is traced after its call has returned, and must enter these again.

    Code that only arranges data needs `only_promotion`, which by default has nothing to change.
    """
    wanted = _PROMOTION if only_promotion else _SETTINGS
    changes = [setting(value) for setting, value in wanted if setting.value != value]
    for change in changes:
        change.__enter__()
    try:
        yield
    finally:
        for change in changes:
            change.__exit__(None, None, None)
