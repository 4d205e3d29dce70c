"""The `Method`: one transform, one scheme and one form."""

import equinox as eqx

from .._data.arrays import as_count
from .forms import Cholesky, Form
from .samplers import Sampler
from .schemes import DEFAULT_TOL, RungeKutta, Scheme
from .transforms import DerivativeFree, Transform


class Method(eqx.Module):
    """A filter, as three independent choices. Every combination runs.

    Attributes:
        transform: `DerivativeFree`, `Jacobian`, `Cubature` or `Unscented`.
        scheme: `RungeKutta`, `Exponential`, `ItoTaylor` or `EulerMaruyama`.
        form: `Cholesky`, `SVD` or `Conventional`.
        iterations: How often an update is linearised, each time about the last posterior. A reading
            still counts once.
    """

    transform: Transform = eqx.field(default=DerivativeFree())
    scheme: Scheme = eqx.field(default=RungeKutta(tol=DEFAULT_TOL))
    form: Form = eqx.field(default=Cholesky())
    iterations: int = eqx.field(static=True, default=1)

    def __setstate__(self, fields: dict) -> None:
        """Pickles of release 4d6fa09 have no `iterations`."""
        self.__dict__.update({"iterations": 1} | fields)

    def __check_init__(self) -> None:
        check_part("transform", self.transform, Transform, "DerivativeFree()")
        check_part("scheme", self.scheme, Scheme, "RungeKutta()")
        check_part("form", self.form, Form, "Cholesky()")
        as_count("iterations", self.iterations)


def check_part(name: str, value: object, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"`{name}` must be a {kind.__name__} such as {example}, not {value!r}.")


def check_method(name: str, value: object) -> None:
    """A part given on its own is the usual slip, so the message shows where it goes."""
    if not isinstance(value, Method | Sampler):
        parts = {"transform": Transform, "scheme": Scheme, "form": Form}
        slots = (f"{field}={value!r}" for field, kind in parts.items() if isinstance(value, kind))
        check_part(name, value, Method, f"Method({''.join(slots)})")


def refuse_sampler(call: str, method: object, instead: str = "Give it a Method.") -> None:
    if isinstance(method, Sampler):
        raise TypeError(f"`{call}` cannot take {type(method).__name__} as its `method`. {instead}")


# What goes where a `method` does.
AnyMethod = Method | Sampler
DEFAULT_METHOD = Method()
