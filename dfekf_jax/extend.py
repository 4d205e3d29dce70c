"""The bases for parts and filters of your own. Each is written for one run, with plain arrays."""

from ._estimators.custom import Estimator, Measurement
from ._method.custom import Dynamics, Form, Scheme, Transform

__all__ = ["Dynamics", "Estimator", "Form", "Measurement", "Scheme", "Transform"]
