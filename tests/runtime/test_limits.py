import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import threadpoolctl

import dfekf_jax as dk
from dfekf_jax._runtime import limits
from dfekf_jax._runtime.threads import one_blas_thread

from ..models import base, close, linear

pytestmark = pytest.mark.usefixtures("tiny_data")

KEY, TIMES = jax.random.key(0), np.arange(100.0)
TOO_LARGE = {
    "10,000,000,000 `samples`": lambda: dk.sample_posterior(
        KEY, base(), TIMES, TIMES, samples=10**10
    ),
    r"100,000,000 `runs`, 100 `times`.* 160\.0 GB": lambda: dk.simulate(
        KEY, base(), TIMES, runs=10**8
    ),
    "100,000 states in `initial_mean`": lambda: dk.log_likelihood(
        base(initial_mean=np.zeros(10**5)), [1], [1]
    ),
    "200,000 states": lambda: dk.init(base(initial_mean=np.zeros(2 * 10**5))),
    "10,000 runs in `ys`": lambda: dk.filter_batch(
        base(initial_mean=np.zeros(200)), TIMES, np.zeros((10**4, 100))
    ),
    "`times`.*Smooth": lambda: dk.smooth(
        base(initial_mean=np.zeros(200)), np.arange(10**5), np.zeros(10**5)
    ),
    "smaller `chunk`": lambda: dk.monte_carlo(KEY, base(), TIMES, runs=10**8, chunk=10**8),
}


@pytest.mark.parametrize("message", TOO_LARGE)
def test_what_cannot_fit_is_refused_at_once(message, monkeypatch):
    monkeypatch.setattr(limits, "_memory", lambda: 16e9)
    with pytest.raises(ValueError, match=message):
        TOO_LARGE[message]()


CONTAINERS = {
    "version 2": {
        "proc/self/cgroup": "0::/pod/box",
        "sys/fs/cgroup/pod/box/cpu.max": "max 100000",
        "sys/fs/cgroup/pod/box/memory.max": "1000000",
        "sys/fs/cgroup/pod/cpu.max": "150000 100000",
        "sys/fs/cgroup/pod/memory.max": "max",
    },
    "version 1": {
        "proc/self/cgroup": "4:memory:/seen/from/outside\n1:cpu,cpuacct:/",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "1000000",
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "150000",
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000",
    },
}


@pytest.mark.parametrize("version", CONTAINERS)
def test_a_containers_limits_count(version, tmp_path):
    for name, text in CONTAINERS[version].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (limits.core_quota(tmp_path), limits.host_memory(tmp_path)) == (1.5, 10**6)
    assert limits.core_quota(tmp_path / "no container") == np.inf


def blas_threads():
    return [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]


def test_blas_gets_its_threads_back_whoever_finishes_first():
    model = linear(-np.eye(20), 1.0, np.eye(1, 20), 1.0, np.zeros(20), 1.0)
    barrier = threading.Barrier(2)

    def call(runs):
        barrier.wait(60)
        return dk.filter_batch(model, TIMES, np.zeros((runs, 100))).means

    with one_blas_thread:  # which loads the library
        pass
    before = blas_threads()
    with ThreadPoolExecutor(2) as pool:
        for means in pool.map(call, (2, 8)):
            close(means, 0)
    assert blas_threads() == before
