import dataclasses
import itertools

import numpy as np
import pytest

import dfekf_jax as dk

from ..models import FORMS, TIMES, YS, bent_model, close
from ..oracle import filters

pytestmark = pytest.mark.usefixtures("tiny_data")

NAMED = dk.paper.methods(euler_substeps=5, ito_substeps=3)


def check(method, moments, smooth=False):
    ito = isinstance(method.scheme, dk.ItoTaylor)
    means, covs, total, *smoothed = filters.run(moments, ito, method.scheme.substeps, TIMES, YS)
    result = (dk.smooth if smooth else dk.filter)(bent_model(), TIMES, YS, method)
    close(result.means, smoothed[0] if smooth else means)
    close(result.covs, smoothed[1] if smooth else covs)
    close(result.log_likelihood, total)
    return result


@pytest.mark.parametrize("name", NAMED)
def test_the_fourteen_filters(name):
    method = NAMED[name]
    if name.endswith("kf"):
        check(method, filters.extended if "ekf" in name else filters.unscented(1, 0, 0))
        return
    root = filters.svd_root if name.endswith(("c", "svd")) else np.linalg.cholesky
    check(method, filters.derivative_free(1e3, root))
    # At a small alpha the answer shows which root placed the points, and the signs of its columns.
    method = dataclasses.replace(method, transform=dk.DerivativeFree(3.0))
    result = check(method, filters.derivative_free(3.0, root))
    shown = filters.svd_root if name.endswith("c") else np.linalg.cholesky
    close(result.cov_factors, [shown(cov) for cov in np.asarray(result.covs)])


@pytest.mark.parametrize(
    ("transform", "form", "moments"),
    [
        (dk.DerivativeFree(3.0), "svd", filters.derivative_free(3.0, filters.svd_root)),
        (dk.DerivativeFree(3.0), "plain", filters.derivative_free(3.0)),
        (dk.Jacobian(), "plain", filters.extended),
        (dk.Unscented(0.9, 2, 1), "one_qr", filters.unscented(0.9, 2, 1)),
    ],
)
def test_the_smoother(transform, form, moments):
    check(dk.Method(transform, dk.EulerMaruyama(3), FORMS[form]), moments, smooth=True)


def test_a_negative_weight_is_held_by_the_conventional_form_alone():
    transform, scheme = dk.Unscented(alpha=0.1), dk.EulerMaruyama(3)
    check(dk.Method(transform, scheme, dk.Conventional()), filters.unscented(0.1, 2, 0))
    for form in dk.Cholesky(), dk.SVD():
        with pytest.raises(ValueError, match=r"negative weight.*Conventional"):
            dk.filter(bent_model(), TIMES, YS, dk.Method(transform, scheme, form))


@pytest.mark.parametrize(
    ("transform", "form"),
    [*itertools.product(["jacobian"], ["one_qr", "svd"]), ("cubature", "two_qr")],
)
def test_combinations_that_the_paper_lacks(transform, form):
    transform, moments = {
        "jacobian": (dk.Jacobian(), filters.extended),
        "cubature": (dk.Cubature(), filters.unscented(1, 0, 0)),
    }[transform]
    check(dk.Method(transform, dk.ItoTaylor(3), FORMS[form]), moments)
