"""The paper's fourteen filters, by name."""

from .._estimators.method import Method
from .._method.forms import SVD, Cholesky, Conventional
from .._method.schemes import EulerMaruyama, ItoTaylor
from .._method.transforms import Cubature, DerivativeFree, Jacobian


def methods(euler_substeps: int = 512, ito_substeps: int = 64) -> dict[str, Method]:
    """The fourteen filters, in the order of the paper's tables.

    With Euler-Maruyama: `"em-ekf"`, `"em-ckf"`, `"1"`, `"1-svd"`, `"1a"`, `"1b"` and `"1c"`.
    With Itô-Taylor: `"it-ekf"`, `"it-ckf"`, `"2"`, `"2-svd"`, `"2a"`, `"2b"` and `"2c"`.

    Args:
        euler_substeps: `L` for the first seven.
        ito_substeps: `L` for the other seven.
    """
    free = DerivativeFree(1e3)
    named: dict[str, Method] = {}
    families = ("em", "1", EulerMaruyama(euler_substeps)), ("it", "2", ItoTaylor(ito_substeps))
    for family, number, scheme in families:
        named |= {
            f"{family}-ekf": Method(Jacobian(), scheme, Conventional()),
            f"{family}-ckf": Method(Cubature(), scheme, Conventional()),
            number: Method(free, scheme, Conventional()),
            f"{number}-svd": Method(free, scheme, Conventional("svd")),
            f"{number}a": Method(free, scheme, Cholesky("two_qr")),
            f"{number}b": Method(free, scheme, Cholesky("one_qr")),
            f"{number}c": Method(free, scheme, SVD()),
        }
    return named
