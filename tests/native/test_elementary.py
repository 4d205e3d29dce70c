import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.special
from jax import lax

from .oracle import as_kernel, narrower_targets, run_guarded

FUNCTIONS = "exp", "expm1", "log", "log1p", "tanh", "sin", "cos", "tan"
SPECIAL = [0.0, -0.0, 1, -1, np.inf, -np.inf, np.nan, 1e-300, -1e-30, 88.8, 709.7, 710, -800, 1e22]


def arguments(dtype, count=900):
    g = np.random.default_rng(0)
    near_zeros_of_sine = np.pi / 2 * g.integers(1, 600_000, count // 9)
    spread = g.choice([-1, 1], count // 3) * 10 ** g.uniform(-20, 7, count // 3)
    return np.concatenate([g.uniform(-2, 2, count // 2), spread, near_zeros_of_sine]).astype(dtype)


def ulps(found, exact):
    """Where the exact value is a normal number."""
    limits = np.finfo(found.dtype)
    return max(
        abs(mpmath.mpf(float(a)) - b) / float(np.spacing(found.dtype.type(abs(b))))
        for a, b in zip(found, exact, strict=True)
        if isinstance(b, mpmath.mpf) and 4 * limits.tiny < abs(b) < float(limits.max)
    )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_within_two_ulp_at_every_width(name, dtype):
    x = arguments(dtype)
    with mpmath.workdps(40):
        exact = [getattr(mpmath, name)(mpmath.mpf(float(value))) for value in x]
        for target in narrower_targets():
            (found,) = run_guarded(lambda a: [getattr(lax, name)(*a)], [x], target)
            assert ulps(found, exact) < 2


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_powers_are_within_two_ulp(dtype):
    x = np.abs(arguments(dtype))
    y = np.random.default_rng(1).uniform(-40, 40, len(x)).astype(dtype)
    (found,) = as_kernel(lambda a: [lax.pow(*a)])([x, y])
    with mpmath.workdps(40):
        exact = [mpmath.mpf(float(a)) ** float(b) for a, b in zip(x, y, strict=True)]
        assert ulps(np.asarray(found), exact) < 2


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_zeros_infinities_and_large_arguments(dtype):
    x = np.array(SPECIAL).astype(dtype)
    base, exponent = np.meshgrid(x, np.array([*SPECIAL, 2, 3, -3, 0.5]).astype(dtype))
    *found, power = as_kernel(
        lambda a: [*(getattr(lax, name)(a[0]) for name in FUNCTIONS), lax.pow(*a[1:])]
    )([x, base, exponent])
    with np.errstate(all="ignore"):
        expected = [getattr(np, name)(x.astype(float)).astype(dtype) for name in FUNCTIONS]
        powers = (base.astype(float) ** exponent).astype(dtype)
    for a, b in zip([*found, power], [*expected, powers], strict=True):
        np.testing.assert_allclose(a, b, rtol=2 * np.finfo(dtype).eps, atol=np.finfo(dtype).tiny)
        np.testing.assert_array_equal(np.signbit(a)[b == 0], np.signbit(b)[b == 0])


@pytest.mark.parametrize(
    ("name", "low", "high", "first"),
    [
        ("erfinv", -1, 1, ()),
        ("erfc", -5, 20, ()),
        ("gammaln", 0.01, 50, ()),
        ("digamma", -3.3, 50, ()),
        ("i0e", -30, 30, ()),
        ("i1e", -30, 30, ()),
        ("gammainc", 0, 9, (2.5,)),
        ("gammaincc", 0, 9, (2.5,)),
        ("betainc", 0, 1, (2.5, 0.5)),
        ("zeta", 0.01, 50, (2.5,)),
        ("polygamma", -30.3, 50, (1,)),
        ("polygamma", 0.01, 50, (2,)),
    ],
)
def test_special_functions_agree_with_scipy(name, low, high, first):
    x = np.linspace(low, high, 1998)
    (found,) = as_kernel(lambda a: [getattr(jax.scipy.special, name)(*first, *a)])([x])
    np.testing.assert_allclose(found, getattr(scipy.special, name)(*first, x), rtol=2e-13)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_next_number(dtype):
    x, y = np.meshgrid(*[np.array([1, -1, 2.5, np.inf, -np.inf, np.nan], dtype)] * 2)
    np.testing.assert_array_equal(
        as_kernel(lambda a: [lax.nextafter(*a)])([x, y])[0], np.nextafter(x, y)
    )


def test_a_long_sum_of_float32_keeps_its_digits():
    x = np.full(3_000_000, 0.1, np.float32)
    total, running = as_kernel(lambda a: [jnp.sum(*a), jnp.cumsum(*a)[-1]])([x])
    np.testing.assert_allclose([total, running], 3e5, rtol=2e-7)
