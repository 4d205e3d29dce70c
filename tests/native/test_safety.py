"""The kernels among threads, signals, caches and failures."""

import gc
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dfekf_jax as dk
from dfekf_jax._compile.native import driver

from ..models import linear
from .oracle import as_kernel

SCRIPT = """
import jax, numpy as np, dfekf_jax as dk
jax.config.update("jax_enable_x64", True)
model = dk.Model(
    drift=lambda t, x, args: -x, diffusion=1, observation=lambda t, x, args: x,
    observation_cov=1, initial_mean=0, initial_cov=0.5,
)
for value in 1.0, 2.0:
    print(dk.filter(model, [1.0], [[value]], dk.Method(scheme=dk.EulerMaruyama(1))).means[0, 0])
"""


def run_script(prelude, **environment):
    command = [sys.executable, "-c", prelude + SCRIPT]
    environment = os.environ | {"DFEKF_BACKEND": "auto"} | environment
    done = subprocess.run(command, capture_output=True, text=True, env=environment, check=False)
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(np.array(done.stdout.split(), float), [1 / 3, 2 / 3])
    return done.stderr


@pytest.mark.parametrize(
    "fault",
    [
        "import sys; sys.modules['llvmlite'] = None",
        "from dfekf_jax._compile.native import elementary\n"
        "elementary.VECTOR_FUNCTIONS['exp'] = elementary.VECTOR_FUNCTIONS['expm1']",
    ],
    ids=["no llvmlite", "wrong vector code"],
)
def test_a_failed_self_test_warns_once_and_runs_on_xla(fault):
    assert run_script(fault, PYTHONWARNINGS="always::RuntimeWarning").count("runs on XLA") == 1


@pytest.mark.slow
def test_a_program_from_the_persistent_cache_finds_its_kernel(tmp_path):
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "JAX_LOG_COMPILES": "1",
        "DFEKF_BACKEND": "native",
    }
    assert "cache hit for 'jit_single'" not in run_script("", **settings)
    assert "cache hit for 'jit_single'" in run_script("", **settings)


def test_a_failed_allocation_is_an_error():
    def vast(arrays):
        table = jnp.cumsum(jnp.arange(2**56) * arrays[0])
        return [table[arrays[0].astype(int)]]

    with pytest.raises(jax.errors.JaxRuntimeError, match="RESOURCE_EXHAUSTED"):
        jax.block_until_ready(as_kernel(vast)([np.float64(1)]))


def test_threads_compile_and_call_at_once():
    shared = jax.jit(jax.vmap(as_kernel(lambda a: [jnp.sin(jnp.cumsum(*a))])))

    def work(k):
        x = np.random.default_rng(k).normal(size=(50, 300))
        own = jax.jit(as_kernel(lambda a: [jnp.sin(jnp.cumsum(*a, axis=1)) + k]))
        for _ in range(20):
            np.testing.assert_allclose(shared([x])[0], np.sin(x.cumsum(1)), atol=1e-12)
            np.testing.assert_allclose(own([x])[0], np.sin(x.cumsum(1)) + k, atol=1e-12)

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(work, range(6)))


def test_a_kernel_stays_while_an_executable_holds_it_and_no_longer():
    def loaded():
        jax.clear_caches()
        gc.collect()
        return driver.unload_unused()

    x, before = np.arange(5.0), loaded()
    executable = jax.jit(as_kernel(lambda a: [a[0] * 1.2345])).lower([x]).compile()
    assert loaded() == before + 1
    np.testing.assert_array_equal(executable([x])[0], x * 1.2345)
    del executable
    assert loaded() == before


@pytest.fixture
def _interruptible():
    """A process that runs in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("_interruptible")
@pytest.mark.parametrize("runs", [None, 20])
def test_ctrl_c_stops_a_long_call(runs):
    model = linear(-np.eye(6), 1.0, np.eye(6), 1.0, np.ones(6), 1.0)
    call, ys = (dk.filter_batch, np.ones((runs, 3, 6))) if runs else (dk.filter, np.ones((3, 6)))
    method = dk.Method(scheme=dk.RungeKutta(max_step=1e-3))
    with dk.backend("native"):
        quick = call(model, [0, 0.0025, 0.01], ys, method).means
        threading.Timer(2, os.kill, (os.getpid(), signal.SIGINT)).start()
        start = time.monotonic()
        with pytest.raises(KeyboardInterrupt):
            call(model, [0, 1e4, 9e4], ys, method)
        np.testing.assert_array_equal(call(model, [0, 0.0025, 0.01], ys, method).means, quick)
    assert time.monotonic() - start < 20  # the call would take minutes


@pytest.mark.usefixtures("_interruptible")
def test_ctrl_c_stops_a_long_online_step():
    model = linear(-np.eye(6), 1.0, np.eye(6), 1.0, np.ones(6), 1.0)
    method = dk.Method(scheme=dk.RungeKutta(max_step=1e-3))
    with dk.backend("native"):
        state = dk.init(model, method, t=0)
        quick = dk.predict(model, state, 0.01, method).mean
        threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
        start = time.monotonic()
        with pytest.raises(KeyboardInterrupt):
            dk.predict(model, state, 9e4, method)
        np.testing.assert_array_equal(dk.predict(model, state, 0.01, method).mean, quick)
    assert time.monotonic() - start < 20  # the step would take minutes
