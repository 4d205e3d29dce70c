"""Continuous-discrete derivative-free extended Kalman filters in JAX."""

from . import _compat, extend, paper, plot  # noqa: F401  (`_compat` opens old pickles)
from ._compile.backend import backend
from ._data.status import Status
from ._estimators.method import Method
from ._estimators.sampling.methods import Ensemble, Particles
from ._inference import exporting as _exporting  # noqa: F401  (registers our classes with JAX)
from ._inference.filter import (
    FilterResult,
    Forecast,
    filter,
    filter_batch,
    forecast,
    log_likelihood,
)
from ._inference.initial import init
from ._inference.live import OnlineFilter
from ._inference.online import UpdateInfo, predict, update
from ._inference.smoother import SmoothResult, sample_posterior, smooth, smooth_batch
from ._inference.state import State
from ._inference.status import FilterError
from ._learning.alpha import tune_alpha
from ._learning.fit import fit
from ._learning.mesh import choose_mesh
from ._learning.mixed.fit import fit_mixed
from ._learning.mixed.result import MixedResult
from ._learning.posterior.result import Posterior
from ._learning.profile import Profile
from ._learning.result import FitResult
from ._method.exponential import Exponential
from ._method.forms import SVD, Cholesky, Conventional
from ._method.runge_kutta import RungeKutta
from ._method.schemes import EulerMaruyama, ItoTaylor
from ._method.transforms import Cubature, DerivativeFree, Jacobian, Unscented
from ._model.black_box import black_box
from ._model.covariance import Factor
from ._model.distributions import NegativeBinomial, Normal, Poisson, StudentT
from ._model.events import Events
from ._model.model import Model
from ._model.stationary import stationary
from ._model.switching import Switching
from ._study.consistency import Consistency, consistency
from ._study.monte_carlo import monte_carlo
from ._study.simulate import simulate
from ._study.study import Study

__all__ = [
    "SVD",
    "Cholesky",
    "Consistency",
    "Conventional",
    "Cubature",
    "DerivativeFree",
    "Ensemble",
    "EulerMaruyama",
    "Events",
    "Exponential",
    "Factor",
    "FilterError",
    "FilterResult",
    "FitResult",
    "Forecast",
    "ItoTaylor",
    "Jacobian",
    "Method",
    "MixedResult",
    "Model",
    "NegativeBinomial",
    "Normal",
    "OnlineFilter",
    "Particles",
    "Poisson",
    "Posterior",
    "Profile",
    "RungeKutta",
    "SmoothResult",
    "State",
    "Status",
    "StudentT",
    "Study",
    "Switching",
    "Unscented",
    "UpdateInfo",
    "backend",
    "black_box",
    "choose_mesh",
    "consistency",
    "extend",
    "filter",
    "filter_batch",
    "fit",
    "fit_mixed",
    "forecast",
    "init",
    "log_likelihood",
    "monte_carlo",
    "paper",
    "plot",
    "predict",
    "sample_posterior",
    "simulate",
    "smooth",
    "smooth_batch",
    "stationary",
    "tune_alpha",
    "update",
]
