"""Where unrolled Gram-Schmidt stops paying, against one LAPACK call for each run."""

import jax
import numpy as np

from dfekf_jax._linalg.kernels import each_run
from dfekf_jax._linalg.triangular import _gram_schmidt, _householder

from .timing import machine, race

KERNELS = {
    "unrolled": lambda a: _gram_schmidt(a, definite=0, whole=False)[0],
    "LAPACK": lambda a: each_run(lambda a: _householder(a, 0)[0], a),
}


def main() -> None:
    print(machine())
    for n in 4, 8, 16, 24:
        for runs in 1, 32:
            matrices = jax.device_put(np.random.default_rng(0).normal(size=(100, n, 2 * n, runs)))
            loops = {name: jax.jit(lambda a, f=f: jax.lax.map(f, a)) for name, f in KERNELS.items()}
            seconds = race({name: lambda f=f, a=matrices: f(a) for name, f in loops.items()})
            print(
                f"n = {n:2}, {runs:2} runs: "
                f"LAPACK takes {seconds['LAPACK'] / seconds['unrolled']:.1f} times as long"
            )


if __name__ == "__main__":
    main()
