"""Seeded random programs from the primitives that the native back end supports.

Two compilers may round differently, so each value records how many bits it may have. Steps that
jump or blow up, such as `floor` and `log`, take only values that no rounding has touched.
"""

import functools
import math
import random
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

from dfekf_jax._compile.sums import weighted_sum

SIZES = 1, 1, 2, 2, 3, 3, 4, 5, 7, 8, 9, 13, 16, 17, 33
INTEGERS = "int8", "uint8", "int16", "int32", "int32", "uint32", "int64", "uint64"
ROUNDED, EXACT_UP_TO = 99, 20
STEPS = []


class Value(NamedTuple):
    array: jax.Array
    bits: int = 6


def step(weight):
    return lambda fn: STEPS.extend([fn] * weight) or fn


def random_shape(r, most=400):
    shape = tuple(0 if r.random() < 0.01 else r.choice(SIZES) for _ in range(r.randrange(4)))
    return shape if math.prod(shape) <= most else random_shape(r, most)


def random_array(r, shape, dtype, odd):
    """Floats are quarters. If `odd`, some are NaN or infinite, and some integers extreme."""
    g, dtype = np.random.default_rng(r.getrandbits(32)), np.dtype(dtype)
    values = np.asarray(g.integers(-16, 17, shape))
    if dtype.kind == "b":
        return values > 0
    if dtype.kind == "f":
        values, extremes = values / 4, np.array([np.nan, np.inf, -np.inf], dtype)
    else:
        extremes = np.array([np.iinfo(dtype).min, np.iinfo(dtype).max, 0], dtype)
    return np.where(odd & (g.random(shape) < 0.05), g.choice(extremes, shape), values.astype(dtype))


class Program:
    """A function of random arguments. Each call builds the same equations."""

    def __init__(self, seed):
        self.seed, r = seed, random.Random(seed)
        self.dtype, self.odd = r.choice(["float64", "float32"]), r.random() < 0.4
        shape = random_shape(r)
        dtypes = [self.dtype, self.dtype, self.dtype, r.choice(INTEGERS), "int32", "bool"]
        self.types = [(shape if r.random() < 0.5 else random_shape(r), dtype) for dtype in dtypes]

    def arguments(self, member=0):
        r = random.Random(f"{self.seed} {member}")
        return [random_array(r, shape, dtype, self.odd) for shape, dtype in self.types]

    def __call__(self, arrays, reversible=False):
        r = random.Random(-self.seed)
        pool = Pool(r, [Value(jnp.asarray(a)) for a in arrays], self.dtype, 0, reversible)
        pool.grow(r.randint(3, 12))
        return [value.array for value in pool.values[-r.randint(1, 4) :]]


class Pool:
    def __init__(self, r, values, dtype, depth, reversible):
        self.r, self.values, self.dtype = r, values, dtype
        self.depth, self.reversible = depth, reversible

    def grow(self, count):
        for _ in range(count):
            made = self.r.choice(STEPS)(self, self.r)
            made = [made] if isinstance(made, Value) else made or []
            self.values += [value for value in made if value.array.size <= 3000]

    def inner(self, values):
        r = random.Random(self.r.getrandbits(32))
        return functools.partial(self._inner, r.getstate(), values)

    def _inner(self, state, outer, arrays):
        r = random.Random()
        r.setstate(state)
        own = [Value(a, value.bits) for a, value in zip(arrays, outer, strict=True)]
        pool = Pool(r, self.values + own, self.dtype, self.depth + 1, self.reversible)
        pool.grow(r.randint(1, 4))
        return pool

    def pick(self, kinds="fiub", exact=False, rank=0, filled=False):
        """One of the values, most likely a recent one."""
        fitting = [
            v
            for v in self.values
            if v.array.dtype.kind in kinds
            and (not exact or v.bits <= EXACT_UP_TO)
            and v.array.ndim >= rank
            and (v.array.size or not filled)
        ]
        if fitting:
            return fitting[-1 - min(int(self.r.expovariate(0.5)), len(fitting) - 1)]
        dtype = {"f": self.dtype, "i": "int32", "b": "bool"}[kinds[0]]
        shape = [self.r.choice(SIZES[:9]) for _ in range(rank)]
        return Value(jnp.asarray(random_array(self.r, shape, dtype, False)))

    def shaped(self, shape, dtype, exact=False):
        """A value of this type, from any of the right kind."""
        dtype = np.dtype(dtype)
        x, bits = self.pick({"f": "f", "b": "b"}.get(dtype.kind, "iu"), exact, filled=True)
        if x.ndim > len(shape) or any(n not in (1, m) for n, m in zip(x.shape[::-1], shape[::-1])):  # noqa: B905
            x = jnp.resize(x, tuple(shape))
        return Value(jnp.broadcast_to(x, shape).astype(dtype), bits)

    def index(self, shape=()):
        """Positions, some of which are out of range."""
        if self.r.random() < 0.3:
            return random_array(self.r, shape, "int32", False) // 3
        return self.shaped(shape, "int32").array // self.r.choice([1, 4])


@step(6)
def arithmetic(p, r):
    x, bits = p.pick("f")
    y, more = p.shaped(x.shape, x.dtype)
    fn = r.choice([lax.add, lax.sub, lax.mul, lax.mul])
    return Value(fn(x, y), bits + more if fn is lax.mul else max(bits, more) + 1)


@step(1)
def weighted(p, r):
    x, bits = p.pick("f")
    y, more = p.shaped(x.shape, x.dtype)
    weights = [r.choice([1, -0.5, 2]), r.choice([0, 1, -2])]
    return Value(weighted_sum([[x], [y]], weights, start=[y])[0], max(bits, more) + 3)


@step(2)
def smooth(p, r):
    fn = r.choice([jnp.tanh, jax.nn.sigmoid, jnp.arctan, special.erf, jax.nn.softplus, jnp.arcsinh])
    return Value(fn(p.pick("f").array), ROUNDED)


@step(3)
def steep(p, r):
    x, _ = p.pick("f", exact=True)
    x, y = jnp.clip(x, -4, 4), jnp.clip(p.shaped(x.shape, x.dtype, exact=True).array, -3, 3)
    unary = [jnp.exp, jnp.expm1, jnp.log, jnp.log1p, jnp.sin, jnp.cos, jnp.tan, jnp.sqrt, lax.rsqrt]
    unary += [jnp.cosh, jnp.sinh, jnp.cbrt, jnp.exp2, special.erfc, lambda x: x**3, lambda x: x**-2]
    inverse = r.choice([jnp.arcsin, jnp.arctanh, special.erfinv])
    gamma = r.choice([special.gammaln, special.digamma])
    unary += [lambda x: inverse(x / 4.25), lambda x: gamma(abs(x) + 0.5)]
    binary = [lax.div, lambda x, y: abs(x) ** y, lambda x, y: jnp.arctan2(x + 0.125, y + 0.125)]
    return Value(r.choice(unary)(x) if r.random() < 0.7 else r.choice(binary)(x, y), ROUNDED)


@step(4)
def jumping(p, r):
    x, bits = p.pick("fiu", exact=True)
    y, more = p.shaped(x.shape, x.dtype, exact=True)
    fns = [lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge, lax.max, lax.min, lax.rem]
    fns += [lambda x, y: jnp.sign(x), lambda x, y: lax.clamp(y, x, y + 2), lambda x, y: abs(x)]
    if x.dtype.kind == "f":
        unary = r.choice([jnp.floor, jnp.ceil, jnp.round, lax.round, jnp.isfinite, jax.nn.relu])
        fns += [lambda x, y: unary(x)] * 4
    return Value(r.choice(fns)(x, y), max(bits, more))


@step(2)
def integers(p, r):
    x, _ = p.pick("iub")
    fns = [lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor, lambda x, y: ~x]
    if x.dtype != bool:
        fns += [lax.add, lax.sub, lax.mul, lax.div, lax.shift_left, lax.shift_right_logical]
        fns += [lax.shift_right_arithmetic, lambda x, y: lax.clz(x) + lax.population_count(y)]
    return Value(r.choice(fns)(x, p.shaped(x.shape, x.dtype).array))


@step(2)
def convert(p, r):
    x, bits = p.pick(exact=True)
    dtype = r.choice([*INTEGERS, "bool", p.dtype, p.dtype, "float32", "float64"])
    if x.dtype.kind in "iu" and "float" in dtype:
        x = x % 16
    return Value(x.astype(dtype).astype(p.dtype if "float" in dtype else dtype), bits)


@step(2)
def choose(p, r):
    x, bits = p.pick()
    y, more = p.shaped(x.shape, x.dtype)
    if r.random() < 0.7:
        return Value(jnp.where(p.shaped(x.shape, bool).array, x, y), max(bits, more))
    return Value(lax.select_n(jnp.asarray(p.index(x.shape)) % 3, x, y, x), max(bits, more))


@step(7)
def rearrange(p, r):
    x, bits = p.pick(rank=1)
    axis, order = r.randrange(x.ndim), r.sample(range(x.ndim), x.ndim)
    cut = (slice(None),) * axis + (slice(r.randint(0, 3), r.choice([None, -1]), r.randint(1, 3)),)
    widths = [(r.randint(-min(n, 1), 2), r.randint(0, 2), r.choice([0, 0, 1])) for n in x.shape]
    fns = [
        lambda: x.transpose(order),
        lambda: x.reshape([x.shape[a] for a in order]),
        lambda: x.ravel(),
        lambda: x.ravel()[r.randint(0, 2) :: x.shape[-1] + r.randint(1, 2)],
        lambda: jnp.flip(x, axis),
        lambda: x[cut],
        lambda: x[cut],
        lambda: jnp.roll(x, 2, axis),
        lambda: jnp.tile(x, 2),
        lambda: jnp.repeat(x[None], r.choice(SIZES[:10]), 0) if x.ndim < 4 else x,
        lambda: lax.pad(x, x.dtype.type(1), widths),
        lambda: jnp.tril(x) if x.ndim > 1 else jnp.diag(x),
        lambda: jnp.split(x, [x.shape[axis] // 2], axis)[1],
        lambda: jnp.unstack(x, axis=axis)[-1] if x.size else x,
    ]
    return Value(r.choice(fns)(), bits)


@step(3)
def join(p, r):
    x, bits = p.pick(rank=1)
    y, more = p.shaped(x.shape, x.dtype)
    fn = r.choice([jnp.concatenate, jnp.stack] if x.ndim < 4 else [jnp.concatenate])
    joined = fn([x, y, x][: r.randint(2, 3)], r.randrange(x.ndim))
    if r.random() < 0.3:
        joined = jnp.concatenate([joined, jnp.flip(joined)], r.randrange(joined.ndim))
    return Value(joined, max(bits, more))


@step(4)
def reduce(p, r):
    jumps = r.random() < 0.5
    x, bits = p.pick(rank=1, exact=jumps, filled=jumps)
    axis, axes = r.randrange(x.ndim), tuple(r.sample(range(x.ndim), r.randint(1, x.ndim)))
    if jumps:
        fns = [jnp.max, jnp.min, jnp.any, jnp.all, jnp.argmax, jnp.argmin]
        fns += [lax.cummax, lax.cummin] * (x.dtype != bool and not p.reversible)
        return Value(r.choice(fns)(x, axis), bits)
    if x.dtype.kind == "f" and r.random() < 0.3:
        fn = r.choice([jnp.prod, jnp.cumprod, jax.nn.softmax, jax.nn.logsumexp])
        return Value(fn(jnp.tanh(x), axis=axis), ROUNDED)
    total = jnp.sum(x, axes) if r.random() < 0.7 else jnp.cumsum(x, axis)
    return Value(total, bits + 10 * (x.dtype.kind == "f"))


@step(3)
def contract(p, r):
    x, _ = p.pick("f", rank=1)
    left = "abcde"[: x.ndim]
    right = [*r.sample(left, r.randint(1, x.ndim)), "z"]
    r.shuffle(right)
    sizes = dict(zip(left, x.shape, strict=True)) | {"z": r.choice(SIZES[:10])}
    y, _ = p.shaped([sizes[letter] for letter in right], x.dtype)
    kept = [a for a in sizes if (a in left) != (a in right) or r.random() < 0.3]
    return Value(jnp.einsum(f"{left},{''.join(right)}->{''.join(kept)}", x, y), ROUNDED)


@step(4)
def read(p, r):
    x, bits = p.pick(rank=1, filled=True)
    axis, mode = r.randrange(x.ndim), r.choice(["clip", "fill"])
    fns = [
        lambda: jnp.take(x, p.index(random_shape(r, 9)[:1]), axis, mode=mode),
        lambda: jnp.take_along_axis(x, jnp.asarray(p.index(x.shape)), axis, mode=mode),
        lambda: x[tuple(p.index((3,)) for _ in range(axis + 1))],
        lambda: lax.dynamic_slice(
            x, [p.index() for _ in x.shape], [r.randint(1, n) for n in x.shape]
        ),
    ]
    return Value(r.choice(fns)(), bits)


@step(4)
def write(p, r):
    how = r.choice(["set", "add", "add", "min", "max", "block", "block"])
    x, bits = p.pick("fiu", rank=1, filled=True, exact=how in ("min", "max"))
    if how == "block":
        y, more = p.shaped([r.randint(1, n) for n in x.shape], x.dtype)
        return Value(lax.dynamic_update_slice(x, y, [p.index() for _ in x.shape]), max(bits, more))
    positions = p.index(() if how == "set" else r.choice([(), (5,)]))  # `set` may pick any repeat
    where = (slice(None),) * r.randrange(x.ndim) + (positions,)
    y, more = p.shaped(x[where].shape, x.dtype, exact=how in ("min", "max"))
    return Value(getattr(x.at[where], how)(y, mode=r.choice(["drop", "clip"])), max(bits, more) + 3)


@step(1)
def order(p, r):
    x, bits = p.pick("fi", rank=1, exact=True, filled=True)
    axis, table = r.randrange(x.ndim), jnp.linspace(-4, 4, 9, dtype=p.dtype)
    fns = [
        lambda: Value(jnp.sort(x, axis), bits),
        lambda: Value(jnp.argsort(x, axis, descending=True)),
        lambda: Value(lax.top_k(jnp.nan_to_num(x) + 1 / 8, 1 + x.shape[-1] // 2)[1]),
        lambda: Value(jnp.searchsorted(table, x.astype(p.dtype))),
        lambda: Value(jnp.interp(x.astype(p.dtype), table, table**2), ROUNDED),
    ]
    return r.choice(fns)()


@step(1)
def factorise(p, r):
    n = r.choice(SIZES[:10])
    a, b = (jnp.tanh(jnp.nan_to_num(p.shaped((n, m), p.dtype).array)) for m in (n, 2))
    matrix = a @ a.T / n + jnp.diag(1 + 2 * jnp.arange(n, dtype=p.dtype))
    fns = [
        lambda: jnp.linalg.cholesky(matrix),
        lambda: jnp.linalg.solve(matrix[::-1], b),
        lambda: jnp.linalg.slogdet(matrix)[1],
        lambda: jax.scipy.linalg.solve_triangular(matrix, b, lower=True, trans=1),
        lambda: jnp.linalg.qr(matrix)[0] ** 2,
        lambda: jnp.linalg.eigvalsh(matrix),
        lambda: jnp.linalg.svd(matrix, compute_uv=False),
    ]
    return Value(r.choice(fns)(), ROUNDED)


@step(1)
def draw(p, r):
    key = jax.random.fold_in(jax.random.key(p.index()), r.randrange(9))
    key, shape = jax.random.split(key, 3)[p.index() % 3], random_shape(r)
    if r.random() < 0.5:
        return Value(jax.random.bits(key, shape, r.choice(["uint8", "uint32", "uint64"])))
    return Value(r.choice([jax.random.normal, jax.random.uniform])(key, shape, p.dtype), ROUNDED)


@step(4)
def control(p, r):
    if p.depth > 1:
        return None
    picked = [p.pick() for _ in range(r.randint(1, 3))]
    carries = [Value(x, ROUNDED if x.dtype.kind == "f" else bits) for x, bits in picked]
    initial, bodies = [x for x, _ in carries], [p.inner(carries) for _ in range(3)]

    def advance(body, arrays):
        pool = body(arrays)
        new = [pool.shaped(x.shape, x.dtype).array for x in arrays]
        return [
            jnp.tanh(x / 4) if x.dtype.kind == "f" and pool.r.random() < 0.5 else x for x in new
        ]

    kind, selector = r.choice(["scan", "switch"] + ["while"] * (not p.reversible)), p.index()
    if kind == "switch":
        results = lax.switch(selector, [functools.partial(advance, b) for b in bodies], initial)
    elif kind == "while":  # its length differs between the members of a `vmap`
        results = lax.while_loop(
            lambda state: state[0] < selector % 4,
            lambda state: (state[0] + 1, advance(bodies[0], state[1])),
            (0, initial),
        )[1]
    else:
        rows = p.shaped((r.choice([0, 1, 2, 3, 3]), *initial[0].shape), initial[0].dtype)
        body = p.inner([*carries, rows])
        results, stacked = lax.scan(
            lambda carry, row: (advance(body, [*carry, row])[:-1], carry[-1]),
            initial,
            rows.array,
            reverse=r.random() < 0.5,
        )
        results = [*results, stacked]
    return [Value(x, ROUNDED if x.dtype.kind == "f" else 6) for x in results]
