"""Tests that `test_devices.py` runs in a process with eight CPU devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import dfekf_jax as dk
from dfekf_jax._inference.options import Options
from dfekf_jax._inference.prepare import prepare
from dfekf_jax._runtime import devices, lanes

from ..models import base, close

pytestmark = pytest.mark.usefixtures("tiny_data")

YS = np.random.default_rng(0).normal(size=(16, 1, 1))
ROWS = PartitionSpec("x")
KINDS = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)


def exact(ys):
    return -(np.log(6 * np.pi) + np.ravel(ys) ** 2 / 3) / 2


def slope(ys):
    return np.sum(np.ravel(ys) ** 2 / 9 - 1 / 3) / 2


def likelihoods(ys, r=1.0):
    return dk.filter_batch(base(observation_cov=r), [1], ys).log_likelihood


def mesh_of(count, kind):
    return jax.make_mesh((count,), ("x",), (kind,), devices=jax.devices()[-count:])


@pytest.fixture(scope="module")
def simulated():
    return dk.simulate(jax.random.key(0), base(), [1], runs=96)[1]


@pytest.mark.parametrize("size", [4, 20])
def test_a_jitted_minibatch(size, simulated):
    close(jax.jit(likelihoods)(simulated[:size]), exact(simulated[:size]))


def test_a_gradient_on_a_slice_of_a_result():
    ys = dk.filter_batch(base(), [1], YS).innovations[:4]
    close(jax.jit(jax.grad(lambda r, ys: likelihoods(ys, r).sum()))(1.0, ys), slope(YS[:4]))


def test_batches_of_any_size_meet():
    parts = [likelihoods(YS[:size]) for size in (16, 3, 1)]
    close(jnp.concatenate(parts), exact(np.r_[YS, YS[:3], YS[:1]]))
    assert len(parts[0].devices()) == 8


def test_data_stays_on_its_device(simulated):
    device = jax.devices()[5]
    ys, model = jax.device_put((YS, base()), device)
    results = [
        dk.filter_batch(base(), [1], ys),
        dk.filter_batch(model, [1], YS),
        dk.filter_batch(base(initial_mean=model.initial_mean), [1], YS),
        jax.jit(lambda model, ys: dk.filter_batch(model, [1], ys))(model, ys),
    ]
    for result in results:
        assert result.means.devices() == result.covs.devices() == {device}
        close(result.log_likelihood, exact(YS))
    assert dk.filter(base(), [1], ys[0]).means.devices() == {device}
    assert dk.update(base(), dk.init(base()), ys[0, 0])[0].mean.devices() == {device}
    assert dk.simulate(jax.random.key(0), model, [1], runs=3)[0].devices() == {device}
    close(dk.filter_batch(model, [1], simulated).log_likelihood, exact(simulated))


def test_a_batch_resumes_with_data_that_is_elsewhere():
    final = dk.filter_batch(base(), [0], YS * np.nan).final
    result = dk.filter_batch(base(), [1], jax.device_put(YS, jax.devices()[2]), state=final)
    close(result.log_likelihood, exact(YS))


@KINDS
def test_sharded_data_stays_sharded(kind):
    mesh = mesh_of(4, kind)
    ys = jax.device_put(YS, NamedSharding(mesh, ROWS))
    for found in likelihoods(ys), jax.jit(likelihoods)(ys):
        assert found.sharding.is_equivalent_to(NamedSharding(mesh, ROWS), 1)
        close(found, exact(YS))
    close(dk.filter_batch(base(), [1], ys).covs, 2 / 3)


@KINDS
def test_set_mesh(kind, simulated):
    with jax.set_mesh(mesh_of(4, kind)):
        ys = jax.device_put(YS, ROWS)
        close(likelihoods(YS[:3]), exact(YS[:3]))
        close(jax.jit(jax.grad(lambda r, ys: likelihoods(ys, r).sum()))(1.0, ys), slope(YS))
        close(dk.smooth(base(), [1], YS[0]).covs, 2 / 3)
        close(jax.jit(jax.vmap(lambda y: dk.log_likelihood(base(), [1], y)))(ys), exact(YS))
        close(dk.simulate(jax.random.key(0), base(), [1], runs=5)[1], np.asarray(simulated)[:5])


@KINDS
def test_the_users_own_shard_map(kind, simulated):
    mesh = mesh_of(4, kind)

    def loss(r, ys):
        return jax.lax.psum(likelihoods(ys, r).sum(), "x")

    mapped = jax.shard_map(
        loss, mesh=mesh, in_specs=(PartitionSpec(), ROWS), out_specs=PartitionSpec()
    )
    ys = jax.device_put(simulated, NamedSharding(mesh, ROWS))
    with jax.set_mesh(mesh):
        close(
            jax.jit(jax.value_and_grad(mapped))(1.0, ys), [exact(ys).sum(), slope(np.asarray(ys))]
        )


def test_shard_map_over_a_value_in_a_closure():
    def mean(speed):
        model = base(drift=lambda t, x, args: speed)
        return dk.filter(model, [2], [np.nan], dk.Method(form=dk.SVD())).means[0]

    mapped = jax.shard_map(mean, mesh=mesh_of(2, AxisType.Auto), in_specs=ROWS, out_specs=ROWS)
    close(jax.jit(mapped)(np.array([1.0, 3.0])), [2, 6])


def test_a_black_box_inside_shard_map():
    model = base(observation=dk.black_box(lambda t, x, args: x, 1))
    mapped = jax.shard_map(
        lambda ys: dk.filter_batch(model, [1], ys).log_likelihood,
        mesh=mesh_of(2, AxisType.Auto),
        in_specs=ROWS,
        out_specs=ROWS,
    )
    close(jax.jit(mapped)(YS), exact(YS))


def test_one_run_shares_its_members_among_the_devices():
    method = dk.Particles(8 * 4096, key=jax.random.key(0), scheme=dk.EulerMaruyama(1))
    shared = dk.filter(base(), [1, 2], [3, -1], method)
    assert len(shared.final.members.sharding.device_set) == 8
    with dk.backend("xla"):  # as the shared members are, whose draws then agree to the last digit
        alone = jax.jit(lambda: dk.filter(base(), [1, 2], [3, -1], method).means)()
    close(shared.means, alone)
    assert dk.forecast(base(), shared.final, [3], method).ok


def test_the_path_of_a_gpu(monkeypatch):
    monkeypatch.setattr(devices, "HOST_PLATFORMS", set())
    monkeypatch.setattr(lanes, "device_memory", lambda device: 8_000)  # a few runs in a block
    ys, method = jnp.asarray(np.tile(YS, (5, 1, 1))), dk.Method(scheme=dk.RungeKutta(2))
    result = dk.filter_batch(base(), [1], ys, method)
    close(result.log_likelihood, exact(ys))
    assert {len(shard.data) for shard in result.means.addressable_shards} == {10}
    job = prepare(base(), [1], ys, method, Options(), batch=True)
    assert job.data.ys is ys
    assert job.setup.mesh.even == 3
    assert 1 < lanes.block_size(job.size) < 10
