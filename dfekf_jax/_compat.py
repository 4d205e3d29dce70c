"""What pickles of earlier releases need: the old places of classes, and the fields added since.

Importing the package installs both. The releases are the commits 4d6fa09 and 121d298, whose files
are in `tests/release`.
"""

import dataclasses
import importlib.util
import sys
import types
from collections.abc import Callable

import numpy as np

from ._data.clock import HostFloat, Origin
from ._data.status import Status
from ._estimators.method import Method
from ._estimators.sampling.members import StoredMembers
from ._estimators.sampling.methods import Ensemble, Particles
from ._inference.online import UpdateInfo
from ._inference.state import State, Swept, form_and_clock
from ._learning.result import FitResult
from ._linalg.arrays import no_remainder
from ._linalg.sample_covariance import SampleCovariance
from ._method.runge_kutta import RungeKutta
from ._method.schemes import Scheme
from ._model.events import Events
from ._model.model import Model

_OLD_PLACES: dict[str, dict[str, type]] = {
    "_estimators.swarm": {"Kept": StoredMembers},
    "_inference.status": {"Status": Status},
    "_learning.fit": {"FitResult": FitResult},
    "_linalg.scatter": {"Scatter": SampleCovariance},
    "_method.method": {"Method": Method},
    "_method.samplers": {"Ensemble": Ensemble, "Particles": Particles},
    "_method.schemes": {"RungeKutta": RungeKutta},
    "_model.clock": {"HostFloat": HostFloat, "Origin": Origin},
}


def _of_state(kind: type, fields: dict) -> dict:
    return {
        "_form_and_clock": form_and_clock(fields["status"], fields["_form"], fields["_origin"]),
        "_remainder": no_remainder(fields["mean"]),
        "_columns": None,
    }


def _of_result(kind: type, fields: dict) -> dict:
    """Every field that was added is keyword-only. Steps that were not counted read −1."""
    added = {field.name: field.default for field in dataclasses.fields(kind) if field.kw_only}
    return added | {"substeps": np.full(np.shape(fields["means"])[:-1], -1, np.int32)}


# For each class, the values of the fields that an old pickle may lack, or a function for them.
_ADDED_FIELDS: dict[type, dict | Callable[[type, dict], dict]] = {
    Events: {"after_readings": None},
    Method: {"iterations": 1},
    Model: dict.fromkeys(("events", "bounds", "project", "observation_dist")),
    Scheme: {"tol": None},
    State: _of_state,
    Swept: _of_result,
    UpdateInfo: {"ess": None},
}


def _restorer(added: dict | Callable[[type, dict], dict]) -> Callable[[object, dict], None]:
    def restore(self: object, fields: dict) -> None:
        self.__dict__.update((added(type(self), fields) if callable(added) else added) | fields)

    return restore


def _install() -> None:
    for place, classes in _OLD_PLACES.items():
        name = f"{__package__}.{place}"
        if importlib.util.find_spec(name) is None:
            sys.modules[name] = types.ModuleType(name)
        vars(importlib.import_module(name)).update(classes)
    for kind, added in _ADDED_FIELDS.items():
        kind.__setstate__ = _restorer(added)  # type: ignore[attr-defined]


_install()
