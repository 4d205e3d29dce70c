"""The `State` that the online steps pass on, and its file."""

import dataclasses
import warnings
import zipfile
import zlib
from collections.abc import Mapping
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._compile.tracing import is_traced, replaced
from .._data.arrays import Number
from .._data.clock import Origin
from .._data.labels import Columns
from .._estimators.protocol import Gaussian, OwnBelief
from .._estimators.sampling.members import StoredMembers
from .._estimators.switching.imm import OWNER
from .._linalg.arrays import no_remainder
from .._method.forms import SVD, Cholesky, Conventional, Form
from .._model.bounds import Bounds
from .._runtime.files import FilePath, Format
from .._runtime.module import Lazy, Module, Packed, lazily
from .covariances import view

T = TypeVar("T")

# Version 2 adds an estimator's own belief. A State without one is still written as version 1.
_FORMAT = Format("state", version=2)
_FORMS = {form.__name__: form for form in (Cholesky, SVD, Conventional)}
_KEPT = "members", "member_remainders", "log_weights", "draws", "distinct"


class WithStatus(Module):
    """Something that has a `status`."""

    status: Int[Array, "..."]

    @property
    def ok(self) -> Bool[Array, "..."]:
        """Whether the run has not failed."""
        return self.status == 0


class Swept(WithStatus):
    """The result of a pass over K times."""

    substeps: Int[Array, "... K"] = eqx.field(kw_only=True, default=None)
    mode_probabilities: Float[Array, "... K M"] | None = eqx.field(kw_only=True, default=None)
    _bounds: Bounds | None = eqx.field(kw_only=True, default=None, repr=False)


class Predictive(Swept):
    """A result that describes the readings too."""

    _counts: bool = eqx.field(kw_only=True, default=False, static=True, repr=False)


class State(WithStatus, Lazy):
    """The estimate at one time. It is a pytree, so it can be the carry of `jax.lax.scan`.

    Attributes:
        t: Its time. With dates, this counts `time_unit`s since the start. It is NaN until the first
            step if neither `init` nor the Model gave a time.
        mean: `[n]`.
        status: A `Status` code. A failed state is NaN, and stays so.
        u: The last input, or None.
    """

    t: Number
    mean: Float[Array, " n"]
    u: Array | None
    _form_and_clock: np.ndarray | None = eqx.field(repr=False)
    # The covariance. Pickles name this field, here and in FilterResult.
    _held: Float[Array, "n n"] | StoredMembers | OwnBelief = eqx.field(repr=False)
    _form: Form = eqx.field(repr=False)
    _origin: Origin | None = eqx.field(repr=False)
    _remainder: Array | None = eqx.field(repr=False)
    _columns: Columns | None = eqx.field(repr=False)

    @property
    def cov(self) -> Float[Array, "n n"]:
        """The covariance, `[n, n]`."""
        return view(self._form, "cov", self._held)

    @property
    def cov_factor(self) -> Float[Array, "n n"]:
        """A root of the covariance, `[n, n]`: lower triangular, or `W Σ^½` under `SVD()`."""
        return view(self._form, "factor", self._held)

    @property
    def members(self) -> Float[Array, "count n"] | None:
        """The members of an `Ensemble` or of `Particles`, `[count, n]`; otherwise None."""
        return self._held.x.mT if isinstance(self._held, StoredMembers) else None

    @property
    def weights(self) -> Float[Array, " count"] | None:
        """The weights of `Particles`, which add up to one; otherwise None."""
        logs = self._held.log_weights if isinstance(self._held, StoredMembers) else None
        return None if logs is None else jax.nn.softmax(logs)

    @property
    def mode_probabilities(self) -> Float[Array, " M"] | None:
        """Those of the modes of a `Switching`; otherwise None."""
        held = self._held
        is_switching = isinstance(held, OwnBelief) and held.owner == OWNER
        return jnp.exp(held.arrays["log_probabilities"]) if is_switching else None  # type: ignore[union-attr]

    def save(self, path: FilePath) -> None:
        """Write all that resuming needs to a versioned `.npz`, atomically and with no pickle."""
        if is_traced(self):
            raise TypeError("A State cannot be saved inside jit or another transformation.")
        if type(self._form) not in _FORMS.values():
            raise TypeError(f"Only a State in one of the forms {list(_FORMS)} can be saved.")
        header: dict = {
            "form": type(self._form).__name__,
            "options": dataclasses.asdict(self._form),
            "zoned": self._origin and self._origin.zoned,
            "columns": self._columns and dataclasses.astuple(self._columns),
        }
        held: dict = {"dispersion": self._held}
        if isinstance(self._held, StoredMembers):
            held = dict(zip(_KEPT, self._held, strict=True))
        elif isinstance(self._held, OwnBelief):
            header |= {"owner": self._held.owner, "belief": list(self._held.arrays)}
            held = {f"belief{k}": a for k, a in enumerate(self._held.arrays.values())}
            held["dispersion"] = self._held.root
        arrays = held | {
            "status": self.status,
            "t": np.asarray(self.t, np.float64),
            "mean": self.mean,
            "remainder": self._remainder,
            "u": self.u,
            "origin": self._origin and np.array(self._origin.dates),
        }
        file = _FORMAT if "owner" in header else _FORMAT._replace(version=1)
        file.write(path, header, {name: a for name, a in arrays.items() if a is not None})

    @classmethod
    def load(cls, path: FilePath, like: "State | None" = None) -> "State":
        """Read a file from `save`. One that is damaged or newer is refused.

        With `like`, a State of the same model and method, it also reads what
        `eqx.tree_serialise_leaves` wrote in any release. The form and the dates are then `like`'s.
        """
        if like is not None and not isinstance(like, State):
            raise TypeError(f"`like` must be a State, but it is a {type(like).__name__}.")
        if like is None or zipfile.is_zipfile(path):
            state, dtype = _FORMAT.read(path, _parse)
        else:
            state, dtype = _from_leaves(path, like)
        if state.mean.dtype != dtype:
            warnings.warn(
                f"{path} holds a state in {dtype}, which is rounded to {state.mean.dtype}. To keep "
                'its digits, first call jax.config.update("jax_enable_x64", True).',
                RuntimeWarning,
                stacklevel=2,
            )
        return state


def belief_of(state: State) -> Gaussian:
    return Gaussian._make([state.mean, state._held, state.status, state._remainder])


def as_state(
    belief: Gaussian,
    t: Number,
    u: Array | None,
    form: Form,
    origin: Origin | None,
    columns: Columns | None,
    packed: Packed | None = None,
) -> State:
    fields: dict[str, object] = {
        "status": belief.status,
        "t": t,
        "mean": belief.mean,
        "u": u,
        "_form_and_clock": form_and_clock(belief.status, form, origin),
        "_held": belief.covariance,
        "_form": form,
        "_origin": origin,
        "_remainder": belief.remainder,
        "_columns": columns,
    }
    return lazily(State, fields, packed)


def form_and_clock(status: Array, form: Form, origin: Origin | None) -> np.ndarray | None:
    """An empty array whose shape tells a covariance from a root, and one clock from another.

    Those are not among a State's leaves. This one makes a tool that stores only leaves, such as
    `eqx.tree_serialise_leaves`, refuse to load them into a State that would misread them.
    """
    squared = Conventional in type(form).__mro__  # `isinstance` would run Python code
    if origin is None and not squared:
        return None
    clock = origin and (origin.zoned, np.array(origin.dates, "datetime64[ns]").tobytes())
    return np.zeros((*np.shape(status), 0, zlib.crc32(repr((squared, clock)).encode()) // 2), bool)


def _from_leaves(path: FilePath, like: State) -> tuple[State, np.dtype]:
    """The file is one `.npy` after another. The oldest have no mark and no remainder."""
    arrays = []
    with open(path, "rb") as file:
        try:
            while file.peek(1):
                arrays.append(np.lib.format.read_array(file, allow_pickle=False))
        except ValueError as error:
            raise ValueError(f"{path} holds neither a state nor its leaves: {error}") from None
    for template in (
        like,
        replaced(like, _remainder=None),
        replaced(like, _remainder=None, _form_and_clock=None),
    ):
        leaves, structure = jax.tree.flatten(template)
        if [np.shape(leaf) for leaf in leaves] == [array.shape for array in arrays]:
            found = jax.tree.unflatten(structure, arrays)
            belief = Gaussian(found.mean, found._held, found.status, found._remainder)
            belief, u = jax.tree.map(jnp.asarray, (belief, found.u))
            if belief.remainder is None and like._remainder is not None:
                belief = belief._replace(remainder=no_remainder(belief.mean))
            t = found.t.astype(np.float64)[()]
            return as_state(belief, t, u, like._form, like._origin, like._columns), found.mean.dtype
    raise ValueError(
        f"The leaves in {path} do not fit `like`. It must be a State of the same model and method, "
        "with the same first date, and with an input if the stored one had any."
    )


def _parse(header: dict, arrays: Mapping[str, np.ndarray]) -> tuple[State, np.dtype]:
    mean, status, t = (arrays[name] for name in ("mean", "status", "t"))
    runs, sampled = mean.shape[:-1], "members" in arrays
    held = arrays["members" if sampled else "dispersion"]
    shapes = {
        "status": runs,
        "draws": runs,
        "distinct": runs,
        "log_weights": (*runs, held.shape[-1]),
    }
    shapes |= {"members": (*mean.shape, held.shape[-1]), "member_remainders": held.shape}
    shapes |= {"dispersion": mean.shape + mean.shape[-1:]}
    if not mean.ndim or any(arrays[a].shape != shapes[a] for a in shapes if a in arrays):
        raise ValueError("its arrays do not fit together")
    if sampled:
        parts = held, *map(arrays.get, _KEPT[1:3]), *(arrays[name] for name in _KEPT[3:])
        belief = Gaussian._make(
            jax.tree.map(jnp.asarray, (mean, StoredMembers._make(parts), status, None))
        )
    elif "owner" in header:
        own = {name: jnp.asarray(arrays[f"belief{k}"]) for k, name in enumerate(header["belief"])}
        stored = mean, OwnBelief(jnp.asarray(held), own, header["owner"]), status, None
        belief = Gaussian._make(jax.tree.map(jnp.asarray, stored))
    else:
        belief = Gaussian(jnp.asarray(mean), jnp.asarray(held), jnp.asarray(status))
        kept = (
            jnp.asarray(arrays["remainder"]) if "remainder" in arrays else no_remainder(belief.mean)
        )
        belief = belief._replace(remainder=kept)
    u = jnp.asarray(arrays["u"]) if "u" in arrays else None
    origin = None if header["zoned"] is None else Origin(tuple(arrays["origin"]), header["zoned"])
    form = _FORMS[header["form"]](**header["options"])
    names = header.get("columns")
    columns = names and Columns(*(part and tuple(part) for part in names))
    return as_state(belief, t[()], u, form, origin, columns), mean.dtype
