"""The Runge-Kutta formulas against Butcher's conditions, and their errors against `exp`."""

import functools
import itertools

import numpy as np
import pytest

from dfekf_jax._method.tableaus import CLASSICAL, EIGHTH_ORDER, FIFTH_ORDER

from ..models import close


def matrix(tableau):
    """With a last row for the slope at the step's end, whose weights are the formula's own."""
    a = np.zeros((len(tableau) + 1,) * 2)
    for i, (node, weights) in enumerate(tableau, 1):
        a[i, :i] = weights
        close(sum(weights), node, atol=1e-13)
    return a


@functools.cache
def trees(size):
    """Rooted trees, each as the sorted tuple of its root's subtrees."""
    if size == 1:
        return {()}
    return {
        tuple(sorted((*rest, branch)))
        for part in range(1, size)
        for branch, rest in itertools.product(trees(part), trees(size - part))
    }


def weigh(a, tree):
    """Its elementary weight at each stage, its density and its size."""
    weights, density, size = np.ones(len(a)), 1, 1
    for more, times, nodes in (weigh(a, branch) for branch in tree):
        weights, density, size = weights * (a @ more), density * times, size + nodes
    return weights, density * size, size


def order_of(a, b):
    def holds(size):
        found = (weigh(a, tree) for tree in trees(size))
        return all(abs(b @ weights - 1 / density) < 1e-12 for weights, density, _ in found)

    return next(size for size in itertools.count(1) if not holds(size)) - 1


def error_weights(pair):
    return np.pad(pair.error, (0, len(pair.tableau) + 1 - len(pair.error)))


@pytest.mark.parametrize(
    ("tableau", "order"), [(CLASSICAL, 4), (FIFTH_ORDER.tableau, 5), (EIGHTH_ORDER.tableau, 8)]
)
def test_the_order(tableau, order):
    a = matrix(tableau)
    assert order_of(a, a[-1]) == order


@pytest.mark.parametrize(
    ("pair", "order", "worst"), [(FIFTH_ORDER, 4, 4), (EIGHTH_ORDER, 7, 2)], ids=["fifth", "eighth"]
)
def test_no_decay_or_rotation_hides_from_the_estimate(pair, order, worst):
    a, weights = matrix(pair.tableau), error_weights(pair)
    assert order_of(a, a[-1] - weights) == order
    z = np.outer(np.geomspace(0.5, 100, 4000), 1j ** np.linspace(1, 2, 40)).ravel()
    powers = np.array([np.linalg.matrix_power(a, k).sum(axis=1) for k in range(len(a))])
    estimate, increment = (z * np.polyval((powers @ w)[::-1], z) for w in (weights, a[-1]))
    assert (np.abs(1 + increment - np.exp(z)) < worst * np.abs(estimate)).all()
