"""The engine against plain JAX, on random small programs that between them use every operation that has a rule."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxirl._base import linalg
from jaxirl._engine import running
from jaxirl._engine.operations import LIBRARY
from jaxirl._engine.plain import equations
from jaxirl._engine.reading import OPERATIONS
from jaxirl._study.execution import thread_pool

FUNCTIONS = [each.rule.function for each in LIBRARY]


def whole(x, dtype=np.int32):
    return lax.convert_element_type(4 * x, dtype)


def halved(x):
    return lax.while_loop(lambda x: (jnp.sum(x * x) > 0.1) & jnp.isfinite(x).all(), lambda x: x / 2, x)


def keeps_rows(a, b):
    def step(kept, i):
        rows = lax.dynamic_update_index_in_dim(kept[0], kept[1][0] + b[0], i % 3, 0)
        return (rows, lax.cond(i == whole(a[0, 0]), lambda: rows * kept[1], lambda: kept[1])), None

    return sum(lax.scan(step, (a, b), np.arange(5, dtype=np.int32))[0])


def rarely_changes(a, b):
    """Enough state for the engine to leave it alone in the other passes."""

    def step(state, i):
        return lax.cond(i == whole(a[1, 1]), lambda: jnp.sin(state[::-1]), lambda: state), state[:3].sum(0)

    last, sums = lax.scan(step, jnp.tile(a + b, (4, 1)), np.arange(3, dtype=np.int32))
    return last[-3:] + sums


def large_product(a, b):
    return (jnp.cos(jnp.kron(jnp.kron(a, b), a)) @ jnp.kron(jnp.kron(b, b), jnp.triu(a)))[::9, 1::9]


# Each makes a 3 × 3 matrix of two. These have derivatives.
SMOOTH = [
    lambda a, b: a @ b - jnp.outer(b[0], a[:, 1]).T,
    lambda a, b: a * jnp.sum(a * (b - a)) / (1 + jnp.square(b)) + -(b**3) + (2 + a * a) ** -2,
    lambda a, b: jnp.sum(a * b, axis=0) + jnp.max(a + b[:1], axis=1, keepdims=True) - jnp.min(b) * jnp.prod(a, axis=0),
    lambda a, b: jnp.where(jnp.all(a > -1, axis=0) | ~jnp.any(b <= a), b, 0.123) + lax.clamp(-a * a, b, a * a + 1),
    lambda a, b: jnp.vstack([a[::2], b[1:2]]) + lax.pad(b[:2], lax.stop_gradient(a[0, 0]), ((0, 0, 1), (1, -1, 0))),
    lambda a, b: jnp.stack([a[0], b[1], jnp.ones_like(a[0])], axis=1).reshape(9)[::-1].reshape(3, 3),
    lambda a, b: jnp.einsum("ij,ij->i", a, b) * jnp.einsum("ji,kj->ik", a, b) + jnp.unstack(a, axis=1)[1],
    lambda a, b: jnp.tile(a[0, :1], 3) + jnp.split(b, [1])[0] + jnp.maximum(a, b) * jnp.minimum(a, 0.3),
    lambda a, b: a.at[jnp.argmax(b[0])].set(b[2]).at[whole(b[1]), np.arange(3, dtype=np.int32)].add(a[1]),
    lambda a, b: b[whole(a[0])] + a[:, np.array([2, 2, 0])],
    lambda a, b: jnp.take_along_axis(a, whole(b) % 3, 1) + b.at[whole(a[1])].get(mode="fill", fill_value=7),
    lambda a, b: lax.dynamic_update_slice(a, lax.dynamic_slice(b, whole(a[0, :2]), (2, 1)), whole(b[0, :2])),
    lambda a, b: lax.switch(jnp.argmin(a[0]), [jnp.sin, lambda x: x - a, lambda x: x], b),
    lambda a, b: lax.scan(lambda c, x: ((c[1], jnp.tanh(c[0] + x), c[0]), c[2]), (a[0], b[0], b[1]), a, reverse=True)[
        1
    ],
    lambda a, b: lax.fori_loop(0, 3, lambda i, c: lax.dynamic_update_index_in_dim(c, c[i - 1] + b[i], i, 0), a),
    lambda a, b: jnp.cumsum(a, 0) + lax.cumprod(b, 1, reverse=True) + lax.cummax(a, 1) * lax.cummin(b, 0),
    lambda a, b: jnp.sin(30 * a) + jnp.cos(b) * jax.nn.sigmoid(a) + lax.rsqrt(1 + b * b) + jnp.sqrt(1 + abs(a)),
    lambda a, b: lax.atan2(a, b + 5) + (1 + abs(a)) ** jnp.tanh(b) + jax.checkpoint(jnp.multiply)(a, b),
    keeps_rows,
    rarely_changes,
    large_product,
]
ROUGH = [
    lambda a, b: halved(a) + jax.vmap(halved)(a + b),
    lambda a, b: jnp.floor(3 * a) + jnp.ceil(b) + jnp.round(whole(a).astype(a.dtype) / 2) + jnp.sign(b) + lax.rem(a, b),
    lambda a, b: lax.round(whole(a).astype(a.dtype) / 2) + ((a >= b) ^ (a != a)).astype(a.dtype),
    lambda a, b: (
        lax.div(whole(a), whole(b)) + lax.rem(whole(b), whole(a)) + abs(whole(a)) * -jnp.sign(whole(b))
    ).astype(a.dtype),
    lambda a, b: (
        (whole(a) << whole(8 * b)) % 9 + (whole(a) >> whole(b)) + (lax.shift_right_logical(whole(b), whole(a)) & 7)
    ).astype(a.dtype),
    lambda a, b: (
        lax.bitcast_convert_type(jnp.where(a == a, whole(a).astype(np.float32), 0), np.uint32) % 11
        + whole(b, np.uint8).astype(np.uint32)
    ).astype(a.dtype),
    lambda a, b: sum(jnp.searchsorted(np.array([-1, 0, 0.5], a.dtype), b, side) for side in ("left", "right")).astype(
        a.dtype
    ),
    lambda a, b: a.at[np.array([0, 2])].multiply(b[:2]),
    lambda a, b: 0 * a + lax.stop_gradient(b) + lax.iota(a.dtype, 3),
    *(lambda a, b, name=name: getattr(lax, name)(a) for name in FUNCTIONS if name not in ("pow", "atan2")),
]


def compared(function, shared, runs, tolerance):
    with thread_pool() as pool:
        pending = running.submit(pool, function, shared, runs, 4)
        found = pending.wait()
    alone, how = running.once(function, shared, runs[-1])
    assert pending.how == how == "engine"
    expected = np.asarray(jax.jit(jax.vmap(function, (None, 0)))(shared, runs))
    size = np.max(np.abs(expected), axis=(-1, -2), where=np.isfinite(expected), initial=1, keepdims=True)
    np.testing.assert_allclose(found / size, expected / size, atol=tolerance)
    np.testing.assert_allclose(alone / size[-1], expected[-1] / size[-1], atol=tolerance)


def each_by_itself(operations):
    return lambda shared, own: jnp.stack([operation(own, shared + own.T) for operation in operations])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_every_operation(dtype, x64):
    shared, *runs = np.random.default_rng(0).normal(size=(20, 3, 3)).astype(dtype) / 2
    compared(each_by_itself(SMOOTH + ROUGH), shared, np.array(runs), 1e4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("reverse", [False, True])
def test_sines_that_all_runs_share_in_a_loop(reverse, x64):
    def waves(shared, own):
        rates, times = shared

        def step(total, time):
            return 0.9 * total + own * jnp.sin(rates * time) + jnp.cos(rates * time + own) * jnp.cos(rates), None

        return lax.scan(step, own, times[::2], reverse=reverse)[0]

    rates, *runs = np.random.default_rng(2).normal(size=(7, 3, 3))
    shared = rates, np.linspace(0, 50, 600)
    compared(waves, shared, np.array(runs), 1e-12)
    assert len(running.prepared(waves, shared, np.array(runs)).code.program._reader.tables) == 1


def test_the_programs_use_every_rule(x64):
    def every(a):
        return each_by_itself(SMOOTH + ROUGH)(a, a)

    used = {equation.primitive.name for equation in equations(jax.make_jaxpr(every)(np.eye(3)).jaxpr)}
    # JAX writes the last two only in a gradient, and the others only in some of its releases.
    assert OPERATIONS - used <= {"tile", "unstack", "le_to", "lt_to", "one_minus_square", "add_any"}


def test_nan_and_infinity_go_where_they_do_in_xla_and_stay_in_their_lane(x64):
    generator = np.random.default_rng(1)
    shared, *runs = generator.normal(size=(24, 3, 3)) / 2
    for run, value in zip(runs[::2], [np.nan, np.inf, -np.inf] * 4, strict=True):
        run[tuple(generator.integers(3, size=2))] = value
    without_known_zeros = [each for each in SMOOTH + ROUGH if each is not large_product]
    compared(each_by_itself(without_known_zeros), shared, np.array(runs), 1e-11)


@pytest.mark.parametrize("seed", range(12))
def test_random_programs_and_their_gradients(seed, x64):
    generator = np.random.default_rng(seed)
    operations = SMOOTH if seed % 2 else SMOOTH + ROUGH[:2]
    steps = [
        (operations[i], j)
        for i, j in zip(generator.integers(len(operations), size=5), generator.integers(9, size=5), strict=True)
    ]

    def program(shared, own):
        values = [shared, own]
        for operation, other in steps:
            values.append(jnp.tanh(operation(values[-1], values[other % len(values)])))
        return jnp.stack(values)

    shared, *runs = generator.normal(size=(12, 3, 3)) / 2
    compared(
        jax.grad(lambda *x: jnp.sum(jnp.sin(program(*x))), 1) if seed % 2 else program, shared, np.array(runs), 1e-9
    )


def test_factorisations_across_lanes_are_lapacks(x64):
    def function(right, matrix):
        return linalg.solve(matrix[:9], right), jnp.abs(linalg.triangular_factor(matrix))

    generator = np.random.default_rng(2)
    right, matrices = generator.normal(size=(9, 4)), generator.normal(size=(7, 20, 9))
    matrices[:, 0, 0] = matrices[:3, 3:7] = 0
    matrices[:3, 3:7] += np.eye(9)[5:]
    with thread_pool() as pool:
        solved, factors = running.submit(pool, function, right, matrices, 4).wait()
    np.testing.assert_allclose(solved, np.linalg.solve(matrices[:, :9], right), rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(factors, np.abs(np.linalg.qr(matrices, "r")), atol=1e-12)


def test_the_code_is_printed_only_when_asked_for(monkeypatch, capsys):
    running.once(lambda x: x - 1.5, np.ones(()))
    assert capsys.readouterr().err == ""
    monkeypatch.setenv("JAXIRL_PRINT_CODE", "1")
    running.once(lambda x: x - 1.5, np.ones(()))
    assert "fsub" in capsys.readouterr().err
