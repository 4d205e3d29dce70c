"""The choice between native kernels and XLA."""

import contextlib
import functools
import logging
import os
from typing import Literal, TypeAlias

import jax

Name: TypeAlias = Literal["auto", "native", "xla"]

_NAMES = "auto", "native", "xla"
LOG = logging.getLogger("dfekf_jax")
# JAX makes it part of every `jit`'s key, so that a user's function is traced again under another.
chosen = jax.make_user_context(None)


def backend(name: Name) -> contextlib.AbstractContextManager[None]:
    """Choose what compiles the calls that this thread makes inside a `with` block.

    The environment variable `DFEKF_BACKEND`, as it is at the first call, sets the default.

    Args:
        name: `"auto"` runs native kernels on a CPU where they are possible and faster. Where not,
            it uses XLA and tells the logger `dfekf_jax` why, at the level INFO. `"xla"` always uses
            XLA. `"native"` raises `NotImplementedError` in place of falling back.
    """
    return chosen(_checked(name, "name"))


def current() -> str:
    return chosen.value or default()


@functools.cache
def default() -> str:
    return _checked(os.environ.get("DFEKF_BACKEND") or "auto", "DFEKF_BACKEND")


def _checked(name: str, argument: str) -> str:
    if name not in _NAMES:
        raise ValueError(f"{argument} must be 'auto', 'native' or 'xla', not {name!r}.")
    return name


def fall_back(name: str, cause: object) -> None:
    """Say that XLA takes a call because the native back end lacks `cause`, or refuse to."""
    if name == "native":
        raise NotImplementedError(
            f"The native back end does not support {cause}. Under dk.backend('auto'), the default, "
            "this call runs on XLA."
        ) from None
    LOG.info("This call runs on XLA, as the native back end does not support %s.", cause)


def on_xla(cause: str) -> contextlib.AbstractContextManager[None]:
    """For a call that the native back end is known to be unfit for."""
    if current() != "xla":
        fall_back(current(), cause)
    return backend("xla")
