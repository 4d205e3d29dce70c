"""What the random programs are too small to reach."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from dfekf_jax._compile.native import machine
from dfekf_jax._compile.native.compiler import to_source

from .oracle import as_kernel, assert_same, narrower_targets, run_guarded


def normal(*shape, dtype=float):
    return np.random.default_rng(shape).normal(size=shape).astype(dtype)


def source_of(fn, *arrays, vector_bytes=64):
    jaxpr = jax.make_jaxpr(fn)(list(arrays))
    return to_source(jaxpr, range(len(jaxpr.out_avals)), vector_bytes)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("sizes", [(37, 41, 29), (130, 7, 131), (1, 200, 67), (258, 259, 257)])
def test_matrix_products_in_tiles_and_by_blas(sizes, dtype):
    m, k, n = sizes
    a, b = normal(2, m, k, dtype=dtype), normal(2, k, n, dtype=dtype)

    def products(arrays):
        a, b = arrays
        return [a @ b, b[0].T @ a[1].T, jnp.einsum("bik,bjk->ij", a, a)]

    expected = [r.astype(dtype) for r in map(np.asarray, products([a, b]))]
    for target in narrower_targets():
        assert_same(run_guarded(products, [a, b], target), expected, 100 * np.finfo(dtype).eps)
    assert ("gemm" in str(source_of(products, a, b).module)) == (min(m, 2 * k) >= 256)


@pytest.mark.parametrize("shape", [(70, 70), (23, 40), (2, 9, 4), (1, 1)])
def test_factorisations_agree_with_xla(shape):
    def factors(arrays):
        (a,) = arrays
        square = a @ a.mT + jnp.eye(a.shape[-2])
        return jax.tree.leaves(
            [
                jnp.linalg.qr(a),
                jnp.linalg.qr(a, "complete"),
                jnp.linalg.pinv(a),
                jnp.linalg.svd(a)[1],
                lax.linalg.lu(a),
                jnp.linalg.inv(square),
                jnp.linalg.cholesky(square),
                jnp.linalg.cholesky(-square),
                jnp.linalg.eigvalsh(square),
                lax.linalg.triangular_solve(square, a.mT, transpose_a=True),
            ]
        )

    a = normal(*shape)
    assert_same(run_guarded(factors, [a], machine.host()), jax.jit(factors)([a]), 1e-9)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("size", [1, 15, 16, 17, 50, 128, 129])
def test_cholesky_reads_one_triangle_and_fails_at_any_pivot(size, dtype):
    def factors(arrays):
        return [lax.linalg.cholesky(*arrays, symmetrize_input=False)]

    a = normal(size, 2 * size) * np.logspace(-6, 6, size)[:, None]
    cov = (a @ a.T).astype(dtype)
    matrices = np.stack([np.where(np.tri(size), cov, np.nan), *[cov] * 4])
    for k, (place, pivot) in enumerate([(0, 0), (size // 2, -1), (-1, 0), (0, np.nan)], 1):
        matrices[k, place, place] = pivot
    scales = np.sqrt(np.diag(cov))[:, None]
    for target in narrower_targets():
        (found,) = run_guarded(factors, [matrices], target)
        expected = np.linalg.cholesky(cov.astype(float))
        np.testing.assert_allclose(
            found[0] / scales, expected / scales, atol=20 * np.finfo(dtype).eps
        )
        assert np.isnan(found[1:, -1, -1]).all()


@pytest.mark.parametrize("shape", [(12, 70), (41, 33), (25, 3, 40), (60, 60)])
def test_a_product_with_the_transpose_is_whole(shape):
    def products(arrays):
        a = arrays[0].reshape(len(arrays[0]), -1)
        stacked = jnp.einsum("ik...,jk...->ij...", *arrays, *arrays)
        return [a @ a.T, a.T @ a, a @ a[::-1].T, a[1:] @ a[:-1].T, stacked]

    a = normal(*shape)
    for target in narrower_targets():
        assert_same(run_guarded(products, [a], target), products([a]), 1e-13)


def test_rolled_rows_are_not_copied():
    def stencil(arrays):
        (x,) = arrays
        wrapped = jnp.concatenate([x[-1:], x[::-2], x[:3]])
        return [jnp.roll(x, 1, 0) * jnp.roll(jnp.roll(x, -3, 0), 1, 0) + wrapped]

    x = normal(9, 1001)
    for target in narrower_targets():
        assert_same(run_guarded(stencil, [x], target), stencil([x]), 1e-15)
    assert source_of(lambda a: [jnp.roll(*a, 2, 0) * a[0]], x).needs.arena_bytes < 1.1 * x.nbytes


@pytest.mark.parametrize("shape", [(7, 23), (3, 5, 11), (130, 1)])
def test_arrays_that_are_read_only_in_slices(shape):
    def sliced(arrays):
        (x,) = arrays
        apart, overlapping, both = jnp.exp(x) / (1 + x * x), 3 * x - x[::-1], jnp.sin(x)
        return [
            apart[1:] - apart[:1],
            (overlapping[1:] * overlapping[:-1]).sum(axis=0),
            both[:2].max(axis=-1),
            both.T,
        ]

    x = normal(*shape)
    for target in narrower_targets():
        assert_same(run_guarded(sliced, [x], target), sliced([x]), 1e-14)


@pytest.mark.parametrize("axis", [0, 1])
def test_a_multiple_of_a_concatenation(axis):
    def scaled(arrays):
        x, factor = arrays
        joined = jnp.concatenate([x, -x, jnp.zeros_like(x)], axis)
        return [factor * joined, joined.T * factor, joined[1:] * factor, joined * jnp.inf]

    arrays = [normal(5, 9), np.array(-2.5)]
    for target in narrower_targets():
        assert_same(run_guarded(scaled, arrays, target), scaled(arrays), 0)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("shape", [(2, 3), (3, 8), (7, 7), (9, 15), (17, 16), (3, 5, 13)])
def test_reductions_of_many_short_rows(shape, dtype):
    def reductions(arrays):
        (x,) = arrays
        return [(x * x).sum(-1), x.max(-1), x.min(-1), (x > 1).any(-1), (x > 0).sum(-1)]

    x = normal(*shape, dtype=dtype)
    x[1, ..., -1] = np.nan
    for target in narrower_targets():
        assert_same(run_guarded(reductions, [x], target), reductions([x]), 8 * np.finfo(dtype).eps)


def test_a_long_program_is_compiled_in_parts_that_share_its_values():
    def long(arrays):
        def one(carry, row):
            x, total = carry
            for k in range(150):
                x = 0.9 * x + 0.1 * jnp.sin(row[k % 5] + total) * x[::-1]
                total = 0.5 * total + x.sum()
            return (x, total), total

        return jax.tree.leaves(lax.scan(one, (arrays[0][0], 0.0), arrays[0]))

    x = normal(4, 5) / 8
    assert len(source_of(long, x).module.texts(2)) == 2
    expected = np.zeros(4)
    y, total = x[0], 0.0
    for i, row in enumerate(x):
        for k in range(150):
            y = 0.9 * y + 0.1 * np.sin(row[k % 5] + total) * y[::-1]
            expected[i] = total = 0.5 * total + y.sum()
    np.testing.assert_allclose(run_guarded(long, [x], machine.host())[2], expected, rtol=1e-9)


def test_iterative_factorisations_of_nan_give_nan():
    a = np.where(np.eye(5), np.nan, normal(5, 5))
    found = as_kernel(lambda a: [*jnp.linalg.svd(*a), *jnp.linalg.eigh(*a)])([a])
    assert all(np.isnan(x).all() for x in found)


@pytest.mark.parametrize("size", [1, 2, 5, 100, 1001])
def test_sorting_is_stable_with_nan_last(size):
    x = np.random.default_rng(size).choice([np.nan, -np.nan, np.inf, 0.0, -0.0, 1, -2], (size, 3))
    (found,) = as_kernel(lambda a: [jnp.argsort(*a, axis=0)])([x])
    np.testing.assert_array_equal(found, np.argsort(x, axis=0, kind="stable"))


def test_keys_go_in_and_out_and_give_the_same_numbers():
    def draws(arrays):
        first, second = jax.random.split(arrays[0])
        return [
            second,
            jax.random.uniform(first, (3, 5)),
            jax.random.poisson(first, jnp.array([0.5, 4.0, 50.0])),
            jax.random.permutation(first, 11),
            jax.random.randint(first, (7,), -3, 100),
        ]

    key = jax.random.key(-(2**40) - 3)
    for found, expected in zip(as_kernel(draws)([key]), draws([key]), strict=True):
        assert (found == expected).all()


def test_gamma_variates_are_those_of_xla():
    def draws(arrays):
        return [jax.random.gamma(*arrays), jax.random.t(arrays[0], 3.0, (5,))]

    arrays = [jax.random.key(1), np.array([0.3, 1, 40])]
    assert_same(as_kernel(draws)(arrays), draws(arrays), 1e-12)


def test_a_primitive_that_jax_lowers_through_a_function_needs_no_rule():
    def slopes(arrays):
        return [jax.grad(lambda a: jax.scipy.special.gammainc(a, 2.0).sum())(*arrays)]

    assert_same(as_kernel(slopes)([np.array([0.5, 4])]), slopes([np.array([0.5, 4])]), 1e-12)


def test_a_loop_updates_its_array_in_place():
    def fill(arrays):
        def one(i, x):
            return x.at[i].set(x[i - 1] + 1).at[0].add(1)

        return [lax.fori_loop(1, 9, one, arrays[0]).sum()]

    x = np.zeros(100_000)
    assert source_of(fill, x).needs.arena_bytes < 1.1 * x.nbytes
    assert as_kernel(fill)([x])[0] == fill([jnp.asarray(x)])[0]


def test_carries_that_swap_or_stay_are_not_overwritten():
    def shuffle(arrays):
        def one(carry, _):
            a, b, kept = carry
            return (b[::-1], a + kept.at[1].set(7), kept), a.at[0].set(b[1])

        return jax.tree.leaves(lax.scan(one, tuple(arrays), length=4))

    arrays = list(normal(3, 11))
    assert_same(as_kernel(shuffle)(arrays), shuffle(arrays), 1e-15)


def test_code_for_arm64_uses_its_vectors():
    arm = machine.Target("aarch64-unknown-linux-gnu", "generic", "+neon")
    source = source_of(
        lambda a: [jnp.tanh(a[0] @ a[0]).sort()], normal(6, 6), vector_bytes=arm.vector_bytes
    )
    text = machine.assembly(str(source.module), arm)
    assert "fmla" in text
    assert ".2d" in text


def many_sums(arrays):
    rows = list(arrays[0] + 1)
    for k in range(40):
        rows = [row + np.cos(k) / 9 * other for row, other in zip(rows, rows[::-1], strict=True)]
    return [jnp.stack(rows)]


@pytest.mark.parametrize("lanes", [4, 8, 11, 16])
def test_a_long_nest_on_the_rows_of_an_array(lanes):
    x = normal(3, 12, lanes, dtype=np.float64)
    for target in narrower_targets():
        assert_same(run_guarded(many_sums, [x], target), many_sums([x]), 1e-13)


@pytest.mark.parametrize("triple", ["aarch64-unknown-linux-gnu", "arm64-apple-darwin"])
def test_a_long_nest_compiles_for_arm64(triple):
    arm = machine.Target(triple, "generic", "+neon")
    source = source_of(many_sums, normal(3, 12, 8), vector_bytes=arm.vector_bytes)
    assert "fmla" in machine.assembly(str(source.module), arm)


def test_stacks_are_built_in_their_results_in_any_order_of_axes():
    def stacks(arrays):
        ys = lax.scan(lambda total, x: (total + x, total * x), arrays[0][0], arrays[0])[1]
        others = lax.map(jnp.cos, arrays[0])
        return [ys.transpose(2, 0, 1), ys.transpose(1, 2, 0), others.transpose(2, 1, 0), ys.sum(0)]

    x = normal(5, 3, 11, dtype=np.float64)
    for target in narrower_targets():
        assert_same(run_guarded(stacks, [x], target), stacks([x]), 1e-13)


def test_equal_nests_share_their_code():
    def layers(count):
        def apply(arrays):
            matrix, x = arrays
            for _ in range(count):
                x = jnp.tanh(matrix @ x)
            return [x]

        return apply

    arrays = [normal(70, 70, dtype=np.float64) / 8, normal(70, 45, dtype=np.float64)]
    few, many = (len(str(source_of(layers(count), *arrays).module)) for count in (3, 12))
    assert many < 1.2 * few
    assert_same(run_guarded(layers(12), arrays, narrower_targets()[0]), layers(12)(arrays), 1e-12)


def test_a_large_result_is_written_whole():
    x = np.arange(2.0**20)  # from 4 MB, the driver asks for huge pages
    np.testing.assert_array_equal(as_kernel(lambda arrays: [2 * arrays[0]])([x])[0], 2 * x)


def test_a_false_factor_hides_a_nan_only_where_xla_has_it_so():
    def products(arrays):
        x, flags = arrays
        numbers = flags.astype(x.dtype)
        return [x * flags, x[0, 0] * flags, x * flags[0, 0], x * flags[0], x[1:] * numbers[1:]]

    arrays = [np.full((3, 4), np.nan), np.zeros((3, 4), bool)]
    for found, expected in zip(as_kernel(products)(arrays), jax.jit(products)(arrays), strict=True):
        np.testing.assert_array_equal(found, expected)
