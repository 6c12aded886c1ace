"""The kernel gives XLA's results for JAX programs of all kinds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxstop as js
from tests.backend.both import assert_agree, by_kernel

pytestmark = pytest.mark.numerics

RUNS = 21
LENGTHS = [1, 2, 3, 5, 17, 20]  # Some are written out, and some are loops.


def one_of(random, options):
    return options[random.integers(len(options))]


def like(other, x):
    return jnp.resize(other, x.shape)


def places(values, length):
    """Indices that the data give, of which some are out of range either way."""
    return jnp.floor(values * length).astype(jnp.int32)


def elementwise(random, x, other, axis):
    unary = [jnp.tanh, jnp.abs, jnp.sin, jax.nn.sigmoid, jax.nn.softplus, lax.erf, jnp.negative]
    binary = [jnp.add, jnp.subtract, jnp.multiply, jnp.maximum, jnp.minimum, jnp.logaddexp]
    return one_of(random, binary)(one_of(random, unary)(x), like(other, x))


def reduced(random, x, other, axis):
    reduce = one_of(random, [jnp.mean, jnp.max, jnp.min, jnp.var, jax.nn.logsumexp])
    return x - reduce(x, one_of(random, [axis, None]), keepdims=True)


def accumulated(random, x, other, axis):
    accumulate = one_of(random, [lax.cumsum, lax.cummax, lax.cummin, lax.cumprod])
    return jnp.tanh(accumulate(jnp.tanh(x), axis, reverse=bool(random.integers(2))))


def multiplied(random, x, other, axis):
    matrix = jnp.resize(other, (x.shape[axis], one_of(random, LENGTHS)))
    return jnp.tensordot(x, matrix, (axis, 0)) / x.shape[axis]


def moved(random, x, other, axis):
    moves = [
        lambda: x.transpose(random.permutation(x.ndim)),
        lambda: x.reshape(x.shape[::-1]),
        lambda: x.ravel()[random.integers(2) * (x.size > 1) :: 2],
        lambda: jnp.flip(x, axis),
        lambda: jnp.roll(x, 2, axis),
        lambda: jnp.concatenate([x, like(other, x)], axis),
        lambda: jnp.stack([x, like(other, x)], axis).sum(-1),
        lambda: jnp.tile(x.ravel()[:9], (2, 3)),
        lambda: jnp.array_split(x, min(2, x.shape[axis]), axis)[-1],
        lambda: lax.pad(x, 0.5, [(1, -1, 1) if a == axis else (0, 0, 0) for a in range(x.ndim)]),
    ]
    return one_of(random, moves)()


def indexed(random, x, other, axis):
    at = places(jnp.resize(INPUT[0], one_of(random, LENGTHS)), x.shape[axis])
    index, mode = (slice(None),) * axis + (at,), one_of(random, ["clip", "fill"])
    part = lax.slice_in_dim(x, 0, (x.shape[axis] + 1) // 2, axis=axis)
    uses = [
        lambda: x.at[index].get(mode=mode, fill_value=0.25 if mode == "fill" else None),
        lambda: x.at[index].add(like(other, x[index]), mode=mode),
        lambda: x.at[index].max(like(other, x[index]), mode=mode),
        lambda: x.at[(*index[:-1], at[0])].set(0.75, mode=mode),
        lambda: jnp.take_along_axis(x, places(like(INPUT[0], x), x.shape[axis]), axis, "clip"),
        lambda: lax.dynamic_slice_in_dim(x, at[0], part.shape[axis], axis),
        lambda: lax.dynamic_update_slice_in_dim(x, -part, at[0], axis),
        lambda: x * jax.nn.one_hot(like(INPUT[0], x).argmax(axis), x.shape[axis], axis=axis),
    ]
    return one_of(random, uses)()


def looped(random, x, other, axis):
    passes, rows = places(jnp.abs(INPUT[0].ravel()[0]), 3), jnp.moveaxis(x, axis, 0)

    def blend(carry, row):
        return jnp.tanh(carry + row), carry * row.mean()

    def shrink(state):
        return state[0] + 1, jnp.flip(state[1]) * 0.5 + like(other, x)

    loops = [
        lambda: lax.scan(blend, rows[0], rows, reverse=bool(random.integers(2)))[1],
        lambda: lax.scan(blend, rows[0], rows)[0][None],
        lambda: lax.while_loop(lambda state: state[0] < passes, shrink, (0, x))[1],
        lambda: lax.fori_loop(1, 19, lambda n, own: 0.5 * own + rows[n % len(rows)][None], rows),
        lambda: lax.switch(passes, [jnp.sin, jnp.negative, lambda own: own - own.max()], x),
    ]
    return one_of(random, loops)()


STEPS = [elementwise, reduced, accumulated, multiplied, moved, moved, indexed, indexed, looped]
INPUT = [None]
"""The program's first input, from which all indices come, so that rounding never moves one."""


@pytest.mark.parametrize("seed", range(40))
def test_random_programs(seed):
    def program(*inputs):
        random, values, INPUT[0] = np.random.default_rng(seed), list(inputs), inputs[0]
        for _ in range(7):
            x = values[-1] if random.random() < 0.7 else one_of(random, values)
            x = x if x.size < 2000 else x.ravel()[:50]
            other, axis = one_of(random, values), int(random.integers(x.ndim))
            values.append(jnp.atleast_1d(one_of(random, STEPS)(random, x, other, axis)))
        return values[2:]

    random = np.random.default_rng([seed, 1])
    shapes = [random.choice(LENGTHS, random.integers(1, 4)) for _ in range(2)]
    inputs = [random.normal(size=(RUNS, *shape)).astype(np.float32) for shape in shapes]
    with jax.enable_x64(seed % 4 == 0):
        wide = [jnp.asarray(own, float) for own in inputs]
        assert_agree(program, *wide, tolerance=1e-10 if seed % 4 == 0 else 1e-4)


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int32, np.uint32, np.int64])
def test_whole_numbers_overflow_divide_and_shift_as_under_xla(dtype):
    ends = np.iinfo(dtype)
    values = np.array([0, 1, -1, 2, 7, -7, 8, 31, 32, 64, ends.min, ends.max]).astype(dtype)
    operations = [lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.lt, lax.bitwise_xor]
    operations += [lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic]

    def program(x, y):
        others = lax.sign(x), jnp.abs(x), ~x, x**3, x // y, x.astype(float), x.astype(np.int16)
        return [operation(x, y) for operation in operations], others

    with jax.enable_x64():
        assert_agree(program, *(grid.ravel() for grid in np.meshgrid(values, values)))


def test_nan_and_infinity_pass_as_under_xla():
    values = [np.nan, np.inf, -np.inf, 0.0, -0.0, 0.5, -1.5, 2.5, 3e9, -3e9]
    rows = np.random.default_rng(0).choice(np.float32(values), (200, 4))

    def program(x):
        long = jnp.tile(x, 5)
        extremes = [f(own) for own in (x, long) for f in (jnp.argmax, jnp.argmin, jnp.sum)]
        extremes += jnp.maximum(x, x[0]), jnp.minimum(1, x), jnp.clip(x, x[1], 2), jnp.sign(x)
        whole = [x.astype(kind) for kind in (np.int32, np.uint32, np.int8, bool)]
        rounded = jnp.round(x), lax.round(x), jnp.ceil(x), jnp.isfinite(x), 0 * x
        return extremes, whole, rounded, jnp.sort(x), jnp.argsort(x), x[x.astype(np.int32)]

    assert_agree(program, rows)
    found = by_kernel(lambda x: (jnp.tile(x, 5).max(), x.min()), rows)
    np.testing.assert_array_equal(found, (rows.max(1), rows.min(1)))


def test_jax_samplers_give_their_own_draws():
    def program(words):
        key = jax.random.wrap_key_data(words)
        first, second, third = jax.random.split(jax.random.fold_in(key, 3), 3)
        return (
            jax.random.normal(first, (30, 2)),
            jax.random.randint(second, (5,), 0, 1000),
            jax.random.categorical(third, jnp.arange(4.0)),
            jax.random.truncated_normal(key, -1, 2, (3,)),
            jax.random.bernoulli(jax.random.key(words[0]), 0.3, (20,)),
            jax.random.laplace(key, (2,)),
            jax.random.multivariate_normal(key, jnp.zeros(2), jnp.eye(2) + 0.5),
        )

    assert_agree(program, np.random.default_rng(0).integers(2**32, size=(RUNS, 2), dtype=np.uint32))


def test_small_linear_algebra():
    def program(a, b):
        gram = a @ a.swapaxes(1, 2) + jnp.eye(3)[None]
        solves = [
            lax.linalg.triangular_solve(gram, a, left_side=left, lower=lower, transpose_a=flip)
            for left in (True, False)
            for lower in (True, False)
            for flip in (True, False)
        ]
        factors = jnp.linalg.cholesky(gram), jnp.linalg.cholesky(a[0] + a[0].T)
        return solves, factors, jnp.linalg.inv(a), jnp.linalg.solve(a[0], b), lax.top_k(b, 2)

    random = np.random.default_rng(0)
    with jax.enable_x64():
        inputs = random.normal(size=(RUNS, 2, 3, 3)), random.normal(size=(RUNS, 3))
        assert_agree(program, *inputs, tolerance=1e-9)


def test_rows_and_columns_of_one_table_are_summed_apart():
    def program(x):
        return jnp.tanh(x).sum(0), jnp.tanh(x).sum(1), jnp.sin(x[:17, :17]).max(0), x.max(1)

    assert_agree(program, np.random.default_rng(0).normal(size=(RUNS, 17, 20)).astype(np.float32))


def test_an_endless_loop_in_a_branch_that_is_not_taken_does_not_run():
    def program(x):
        def halved():
            return lax.while_loop(lambda own: own > 1, lambda own: own / 2, x)

        return lax.cond(jnp.isfinite(x), halved, lambda: x)

    assert by_kernel(program, np.float32([12, np.inf, 1])).tolist() == [0.75, np.inf, 1]


def test_a_long_sum_keeps_its_digits():
    (total,) = by_kernel(lambda x: (x + jnp.arange(10**6) % 2).sum(), np.float32([0.1]))
    assert total == pytest.approx(600_000, rel=1e-6)


def test_a_chain_longer_than_pythons_stack():
    def program(x):
        for _ in range(1500):
            x = lax.add(x, lax.full_like(x, 1))
        return x

    assert by_kernel(program, np.float32([0, 2])).tolist() == [1500, 1502]


def test_what_cannot_be_lowered_matters_only_if_runs_differ_in_it_and_it_is_read():
    table = np.random.default_rng(0).normal(size=(30, 30)).astype(np.float32)

    def program(x):
        jnp.linalg.eigh(x * table)
        return x * jnp.linalg.eigvalsh(table + table.T)[-1]

    assert_agree(program, np.float32([1, 2]))
    with pytest.raises(js.InputError, match="does not support the operation eigh"):
        by_kernel(lambda x: jnp.linalg.eigvalsh(x * table), np.float32([1, 2]))
