import ipaddress
import os
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

import dfekf_jax as dk

from ..models import python
from . import small

pytestmark = pytest.mark.slow

ON_THREE_DEVICES = """
import sys, jax, numpy as np
jax.config.update("jax_num_cpu_devices", 3)
jax.config.update("jax_disable_most_optimizations", True)
import dfekf_jax as dk
from tests.study import small
small.study().save(sys.argv[1])

ys = np.random.default_rng(0).normal(size=(50, 8))
def likelihoods(r):
    return dk.filter_batch(small.model(r=r), small.TIMES, ys).log_likelihood
def slope():
    return jax.grad(lambda r: likelihoods(r).sum())(0.5)
shared = slope()
with jax.default_device(jax.devices()[0]):
    np.testing.assert_allclose(shared, slope(), rtol=1e-9)
print(len(likelihoods(0.5).devices()))
"""

IN_TWO_PROCESSES = """
import sys, jax
address, number, folder = sys.argv[1:]
jax.distributed.initialize(
    address, 2, int(number), coordinator_bind_address=address,
    cluster_detection_method="deactivate", initialization_timeout=120,
)
from tests.study import small
small.study(chunk=20, path=f"{folder}/shared.npz").save(f"{folder}/{number}.npz")
jax.distributed.shutdown()
"""
ON_CPU = {
    name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")
} | {"JAX_PLATFORMS": "cpu"}


def test_three_devices_give_the_same_study(tmp_path):
    assert int(python(ON_THREE_DEVICES, tmp_path / "study.npz", env=ON_CPU)) == 3
    small.assert_same(dk.Study.load(tmp_path / "study.npz"), small.study())


def test_two_processes_give_the_same_study(tmp_path):
    try:
        addresses = [entry[4][0] for entry in socket.getaddrinfo(socket.gethostname(), None)]
    except OSError:
        addresses = []
    if not (addresses and all(ipaddress.ip_address(address).is_loopback for address in addresses)):
        pytest.skip("JAX's CPU collectives bind to this host's name, which is not on loopback")
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{listener.getsockname()[1]}"
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda i: python(IN_TWO_PROCESSES, address, i, tmp_path, env=ON_CPU), (0, 1)))
    for name in "0", "1", "shared":
        small.assert_same(dk.Study.load(tmp_path / f"{name}.npz"), small.study())
