"""Where unrolled Gram-Schmidt stops paying, against LAPACK for each run."""

import functools

import jax
import numpy as np

from dfekf_jax._linalg import lapack, unrolled
from tests.native.oracle import as_kernel

from .timing import machine, race

KERNELS = {"unrolled": unrolled.factorise, "LAPACK": lapack.factorise}


def main() -> None:
    print(machine())
    for n in 4, 8, 16, 24:
        for runs in 1, 8:
            matrices = jax.device_put(np.random.default_rng(0).normal(size=(100, n, 2 * n, runs)))
            calls = {}
            for name, kernel in KERNELS.items():
                lower = functools.partial(kernel, definite=0, whole=False)
                loop = jax.jit(as_kernel(lambda a, lower=lower: list(jax.lax.map(lower, a[0]))))
                calls[name] = functools.partial(loop, [matrices])
            seconds = race(calls)
            print(
                f"n = {n:2}, {runs:2} runs: "
                f"LAPACK takes {seconds['LAPACK'] / seconds['unrolled']:.1f} times as long"
            )


if __name__ == "__main__":
    main()
