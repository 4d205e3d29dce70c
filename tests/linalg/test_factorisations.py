import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.test_util import check_grads

from dfekf_jax._linalg.arrays import gram
from dfekf_jax._linalg.semidefinite import semidefinite_root
from dfekf_jax._linalg.singular import principal_axes, pseudo_inverse, svd_root
from dfekf_jax._linalg.triangular import cholesky, invert_lower, triangularise

from ..models import close
from ..oracle import filters

rng = np.random.default_rng(1)


@jax.jit
def everything(a):
    lower, cov = triangularise(a, 0), gram(a)
    return lower, cholesky(cov), invert_lower(lower), principal_axes(lower, len(a)), svd_root(cov)


@pytest.mark.parametrize(("n", "runs"), [(1, 3), (4, 1), (5, 70), (18, 1), (18, 3)])
def test_kernels_and_lapack_agree_with_numpy(n, runs):
    a = rng.normal(size=(n, n + 3, runs))
    results = everything(a)
    for run in range(runs):
        cov = a[..., run] @ a[..., run].T
        lower, axes = np.linalg.cholesky(cov), filters.svd_root(cov)
        for result, expected in zip(
            results, (lower, lower, np.linalg.inv(lower), axes, axes), strict=True
        ):
            close(result[..., run], expected)


@pytest.mark.parametrize(("n", "runs"), [(5, 70), (18, 3)])
@pytest.mark.parametrize("bad", [np.inf, np.nan])
def test_a_bad_entry_returns_and_spoils_only_its_own_run(n, runs, bad):
    a = rng.normal(size=(n, n + 3, runs))
    clean = everything(a)
    a[0, 0, 1] = bad
    for result, expected in zip(everything(a), clean, strict=True):
        assert not np.isfinite(result[..., 1]).all()
        close(result[..., 2], expected[..., 2])
    assert np.isnan(pseudo_inverse(a[:, :n, 1:2])).all()


@pytest.mark.parametrize("n", [3, 17])
def test_vmap_only_adds_runs(n):
    a = rng.normal(size=(300, n, n + 2, 2))
    close(jax.vmap(lambda a: triangularise(a, 0))(a)[7], triangularise(a[7], 0))


def test_the_factor_is_accurate_where_the_product_is_singular_to_rounding():
    a = np.ones((3, 5)) + 1e-9 * rng.normal(size=(3, 5))
    with mpmath.workdps(60):
        exact = np.array(mpmath.cholesky(mpmath.matrix(a) * mpmath.matrix(a).T).tolist(), float)
    np.testing.assert_allclose(triangularise(a[..., None], 0)[..., 0], exact, rtol=1e-5, atol=1e-15)


@pytest.mark.parametrize("smallest", [1, 1e-1, 3e-2, 1e-2, 1e-4, 1e-7])
def test_a_large_factor_is_accurate_in_its_narrowest_direction(smallest):
    # The shortcut through the product ends near 1e-2. At 1e-7 it would keep two digits.
    u, v = (np.linalg.qr(rng.normal(size=(rows, 18)))[0] for rows in (18, 21))
    units = np.logspace(-20, 20, 18)[:, None]
    a = units * (u * np.geomspace(1, smallest, 18)) @ v.T
    lower = everything(a[..., None])[0][..., 0] / units
    found = np.linalg.svd(lower, compute_uv=False)[-1]
    np.testing.assert_allclose(found, smallest, rtol=max(1e-11, 1e-14 / smallest))


@pytest.mark.parametrize("unit", [1e-200, 1e-154, 1e200])
def test_a_large_factor_whose_product_is_out_of_range(unit):
    a = rng.normal(size=(18, 21))
    close(everything(unit * a[..., None])[0][..., 0] / unit, np.linalg.cholesky(a @ a.T))


@pytest.mark.parametrize("n", [3, pytest.param(17, marks=pytest.mark.slow)])
def test_derivatives_to_second_order(n):
    a = np.eye(n, n + 2)[..., None] * np.arange(1, n + 1)[:, None, None] + 0.2 * rng.normal(
        size=(n, n + 2, 1)
    )
    check_grads(everything, (a,), order=2, modes=["fwd"], eps=1e-6, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    "rows", [np.eye(3), [[0, 0, 0], [1, 2, 0], [3, 1, 1]], [[1, 2, 3], [0.1, 0.2, 0.3], [0, 1, 0]]]
)
def test_the_product_has_its_derivatives_at_singular_and_repeated_values(rows):
    a, turn = np.array(rows, float), rng.normal(size=(2, 3, 3))

    def columns(s):  # the rank is the same for all s
        return ((jnp.eye(3) + s * turn[0]) @ a @ (jnp.eye(3) + s * turn[1]))[..., None]

    def derivatives(fn):
        return jax.jit(lambda s: (jax.jacrev(fn)(s), jax.jacfwd(jax.jacfwd(fn))(s)))(0.0)

    ours = derivatives(lambda s: gram(principal_axes(triangularise(columns(s), 0), 3)))
    close(ours, derivatives(lambda s: gram(columns(s))), atol=1e-7)


def test_a_semidefinite_root_in_any_units():
    root = jax.jit(semidefinite_root)
    a = rng.normal(size=(4, 2)) * np.array([1e-30, 0, 1, 1e30])[:, None]
    lower, valid = root((a @ a.T)[..., None])
    assert valid.all()
    np.testing.assert_allclose(gram(lower)[..., 0], a @ a.T, rtol=1e-12)
    indefinite = np.eye(4) * 1e-40 + 2e-40 * np.eye(4)[::-1]
    assert not root(indefinite[..., None])[1].any()


@pytest.mark.parametrize("pivot", [1.0, 1e-7, 1e-13, 0.0])
@pytest.mark.parametrize("is_triangular", [True, False])
def test_the_pseudo_inverse_of_a_factor_is_numpys_at_any_rank(pivot, is_triangular):
    a = np.array([[1, 0, 0], [0.6, 0.8 * pivot, 0], [0.3, 0.2, 0.5]])
    a = (a if is_triangular else a[:, ::-1]) / np.linalg.norm(a, axis=1, keepdims=True)
    expected = np.linalg.pinv(a, np.finfo(float).eps ** (2 / 3))
    close(pseudo_inverse(a[..., None])[..., 0], expected, atol=1e-7 * np.abs(expected).max())
