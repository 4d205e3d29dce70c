"""Continuous-discrete derivative-free extended Kalman filters in JAX."""

from ._inference.filter import (
    FilterResult,
    Forecast,
    filter,
    filter_batch,
    forecast,
    log_likelihood,
)
from ._inference.online import UpdateInfo, init, predict, update
from ._inference.smoother import SmoothResult, sample_posterior, smooth
from ._inference.state import State
from ._inference.status import FilterError, Status
from ._method.forms import SVD, Cholesky, Conventional
from ._method.method import Method
from ._method.schemes import EulerMaruyama, ItoTaylor, RungeKutta
from ._method.transforms import Cubature, DerivativeFree, Jacobian, Unscented
from ._model.black_box import black_box
from ._model.covariance import Factor
from ._model.model import Model
from ._study.simulate import simulate
from . import paper
