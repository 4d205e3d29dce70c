"""The JAX settings under which the library's own code runs, whatever the user's are."""

import contextlib
from collections.abc import Iterator

import jax

_SETTINGS = (
    # A user may have set these two to raise.
    (jax.numpy_rank_promotion, "allow"),
    (jax.numpy_dtype_promotion, "standard"),
    # A GPU's default rounds the factors of a product, which would swamp small differences.
    (jax.default_matmul_precision, "highest"),
    # The other kind would give a key other runs.
    (jax.threefry_partitionable, True),
)


@contextlib.contextmanager
def library_settings() -> Iterator[None]:
    """A rule for a derivative is traced after its call has returned, and must enter these again."""
    changes = [setting(value) for setting, value in _SETTINGS if setting.value != value]
    for change in changes:
        change.__enter__()
    try:
        yield
    finally:
        for change in changes:
            change.__exit__(None, None, None)
