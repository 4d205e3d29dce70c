"""Our programs and dynamax's, compiled for an H100 that is only described, and counted.

It needs no GPU, but `jax-cuda13-plugin` and `jax-cuda13-pjrt` at JAX's version, and CUDA 13's
toolkit, whose folder `CUDA_HOME` may name. Nothing is run.
"""

import dataclasses
import os
from collections.abc import Callable, Iterator
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import dfekf_jax as dk
from dfekf_jax._inference.filter import _estimates
from dfekf_jax._inference.job import Job
from dfekf_jax._inference.options import Options
from dfekf_jax._inference.prepare import prepare
from dfekf_jax._runtime import devices
from dfekf_jax._study.tally import score

from . import contenders, hlo, problems

RUNS, KEY = 4096, 0
_H100 = """
platform_name: "CUDA"
dnn_version_info { major: 9 minor: 7 }
runtime_version { major: 13 }
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472  l2_cache_size: 52428800
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000  device_memory_size: 84929347584
}
"""


def _described_device() -> jax.Device:
    folder = os.environ.get("CUDA_HOME", "/usr/local/cuda")
    os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={folder} --xla_gpu_autotune_level=0"
    jax.config.update("jax_platforms", "cpu")
    jax.devices()
    found = topologies.get_topology_desc(platform="cuda", target_config=_H100, topology="1x1x1")
    return found.devices[0]


def _programs(p: problems.Problem) -> Iterator[tuple[str, Callable, int]]:
    """Each is a function of all runs' readings, and comes with its number of runs or members."""
    five, key = dk.RungeKutta(5), jax.random.key(KEY)
    peer, fixed = contenders.dynamax(p, 16), dk.Method(scheme=five)

    def eager(method: dk.Method, program: Callable = _estimates, *own: Callable) -> Callable:
        """The program of a call without `jit`, whose job is prepared outside any."""
        job: Job = prepare(
            p.model, p.times, np.resize(p.ys, (RUNS, 150, 2)), method, Options(), batch=True
        )
        return lambda ys: job._replace(data=job.data._replace(ys=ys)).run(
            program, *(make(ys) for make in own)
        )

    def gradient(ys: jax.Array) -> jax.Array:
        def total(scale: jax.Array) -> jax.Array:
            model = dataclasses.replace(p.model, diffusion=scale * p.model.diffusion)
            return dk.filter_batch(model, p.times, ys, fixed).log_likelihood.sum()

        return jax.grad(total)(1 + 0 * ys[0, 0, 0])

    def members(method: dk.Ensemble | dk.Particles) -> Callable:
        return lambda ys: dk.filter(p.model, p.times, ys[0], method, throw=False)

    yield "dynamax, 16 substeps", jax.vmap(lambda ys: peer(jnp.ones(2), ys)), RUNS
    yield "batch, RungeKutta(5)", eager(fixed), RUNS
    yield "its gradient", gradient, RUNS
    yield "a study's chunk", eager(fixed, score, lambda ys: jnp.tile(ys[..., :1], 7)), RUNS
    yield "batch, Method(), one try", eager(dk.Method()), RUNS
    yield "Ensemble(1000)", members(dk.Ensemble(1000, key=key, scheme=five)), 1000
    yield "Particles(100000)", members(dk.Particles(10**5, key=key, scheme=five)), 10**5


def main() -> None:
    device = _described_device()
    p, sharding = problems.example1(), jax.sharding.SingleDeviceSharding(device)
    ys, readings = jax.ShapeDtypeStruct((RUNS, 150, 2), float, sharding=sharding), len(p.times)
    contenders.plain(p)  # which is computed on the CPU
    print(f"JAX {jax.__version__}. Example 1: for each reading, and then for each run or member\n")
    print("| program | kernels | waits | kB written | kB held |\n|---|---|---|---|---|")
    with mock.patch.object(devices, "HOST_PLATFORMS", set()):
        for name, program, runs in _programs(p):
            compiled = jax.jit(program).lower(ys).compile()
            counts, memory = hlo.count(compiled.as_text()), compiled.memory_analysis()
            held = memory.temp_size_in_bytes + memory.output_size_in_bytes
            print(
                f"| {name} | {counts.kernels / readings:.0f} | {counts.waits / readings:.0f} | "
                f"{counts.written / runs / 1e3:.0f} | {held / runs / 1e3:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
