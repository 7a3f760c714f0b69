"""A layout changes speed alone. The oracles are `lax.scan` and `jax.vmap`."""

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies
from oracles import simulate, unoptimised

import jaxirl
from jaxirl._batching import compilation
from jaxirl._batching.graph import equations
from jaxirl._batching.lanes import lanes_map
from jaxirl._batching.scan import scan
from jaxirl._study import execution
from jaxirl._study.cell import make_cell
from jaxirl._study.grid import Batch
from jaxirl._study.layouts import choose_layout
from jaxirl._verdict.metrics import Measure
from jaxirl._verdict.radii import spectra

# Each makes a 3 × 3 matrix of two.
OPERATIONS = [
    lambda a, b: a @ b,
    lambda a, b: a.T - jnp.outer(b[0], a[:, 1]),
    lambda a, b: a * jnp.sum(jnp.triu(a) * (b - a)),
    lambda a, b: jnp.sum(a * b, axis=0) + jnp.max(a + b[:1], axis=1, keepdims=True),
    lambda a, b: jnp.where(jnp.all(a > -1, axis=0), b, np.array(0.1234567891)) + np.array(0.1234567892),
    lambda a, b: jnp.concatenate([a[::2], b[1:2]]) + jnp.pad(b[:2, :2], ((1, 0), (0, 1))),
    lambda a, b: jnp.stack([a[0], b[1], jnp.ones(3)], axis=1).reshape(9)[::-1].reshape(3, 3),
    lambda a, b: jnp.einsum("ij,ij->i", a, b) * jnp.einsum("ji,kj->ik", a, b),
    lambda a, b: jnp.linalg.solve(a @ a.T + jnp.eye(3), jnp.sort(b)),
    lambda a, b: a.at[jnp.argmax(b[0])].set(b[2]),
    lambda a, b: jax.lax.cond(a[0, 0] > 0, jnp.sin, lambda x: x - a, b),
    lambda a, b: jax.lax.scan(lambda c, x: ((c[1], jnp.tanh(c[0] + x)), c[0]), (a[0], b[0]), a, reverse=True)[1],
    lambda a, b: jnp.sin(a) + jnp.cos(4 * b),
    lambda a, b: (
        jnp.concatenate([a.reshape(9)[:8] @ b.reshape(9)[1:] * a[0, :1], b[0, :2]]) + jnp.sum(a.reshape(9) ** 2) + b
    ),
    lambda a, b: jax.lax.fori_loop(0, 3, lambda i, c: jax.lax.dynamic_update_index_in_dim(c, c[i - 1] + b[i], i, 0), a),
]
STEPS = strategies.tuples(strategies.sampled_from(OPERATIONS), strategies.integers(0, 5), strategies.integers(0, 5))


@hypothesis.given(
    strategies.lists(STEPS, min_size=2, max_size=5), strategies.booleans(), strategies.sampled_from([0, 4])
)
def test_lanes_give_what_vmap_gives(steps, differentiate, passes):
    def program(shared, own):
        values = [shared, own]
        for operation, first, second in steps:
            values.append(operation(values[-1 - first % len(values)], values[second % len(values)]))
        return jnp.stack(values)

    function = jax.grad(lambda *x: jnp.sum(jnp.sin(program(*x)))) if differentiate else program
    shared, *runs = np.random.default_rng(0).normal(size=(6, 3, 3)) / 2
    with jax.enable_x64(True):
        found, expected = (
            unoptimised(f)(shared, np.array(runs))
            for f in (lanes_map(function, passes=passes), jax.vmap(function, (None, 0)))
        )
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-12)


def test_rows_of_a_batched_loop_stop_by_themselves(x64):
    runs = np.random.default_rng(0).normal(size=(5, 3, 3))

    def halved(x):
        return jax.lax.while_loop(lambda x: jnp.sum(x * x) > 0.1, lambda x: x / 2, x)

    def function(shared, own):
        return halved(own) + jax.vmap(halved)(own + shared)

    np.testing.assert_array_equal(lanes_map(function)(runs[0], runs), jax.vmap(function, (None, 0))(runs[0], runs))


def test_a_study_of_a_larger_plant_gives_what_vmap_gives(x64):
    A = -2 * np.eye(8) + 0.4 * np.eye(8, k=1) + 1.2 * np.eye(8, k=-1)
    scenario = jaxirl.Scenario(plant=(A, np.eye(8)[:, [0, 4]], np.eye(8)[::3]), duration=20, noise=1e-4)
    cell, found = make_cell(scenario._specification, 5), jaxirl.study(scenario, runs=5, progress=False).data
    layout = choose_layout(cell.simulation)
    assert layout.lanes and not layout.unrolled
    expected = unoptimised(jax.vmap(Measure(0), (None, 0)))(cell.simulation, cell.runs(0, 5))
    for name in ("overall_rmse", "effort"):
        assert np.isfinite(expected[name]).all()
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-9)


def test_the_layout_for_a_gpu_gives_the_same_answer_on_a_cpu():
    cell = make_cell(jaxirl.Scenario(plant=([1], [1, 2, 1]), duration=30.2, dt=0.1)._specification, 5)
    layout = choose_layout(cell.simulation, "gpu", 2**30, 5)
    with execution.thread_pool() as pool:
        found = execution.start_batch(pool, Batch.of(cell.simulation, *cell.runs(0, 5)), layout=layout)()
    assert layout.passes and found["overall_rmse"][4] == pytest.approx(
        float(simulate(cell.of_run(4)).overall_rmse), rel=1e-9
    )


def test_least_squares_solves_only_when_due_and_on_every_core(x64):
    cell = make_cell(jaxirl.Scenario(law="least-squares")._specification, 32)
    traced = jax.make_jaxpr(lanes_map(Measure(0)))(cell.simulation, cell.runs(0, 32)).jaxpr
    loop = next(x.params["jaxpr"] for x in equations(traced) if x.params.get("length") == cell.simulation.steps)
    assert sum(x.primitive.name == "cond" for x in loop.eqns) == 3
    assert not compilation.may_deadlock(traced)
    assert compilation.may_deadlock(jax.make_jaxpr(jnp.linalg.inv)(np.ones((32, 20, 20))).jaxpr)


@pytest.mark.parametrize("checkpoint", [False, True])
def test_unrolling_changes_no_result(checkpoint, x64):
    def step(M, x):
        # Operations with a rule, and solve, sort and cond, which have none.
        mixed = jnp.einsum("ij,kj->ik", jnp.triu(M), M) + 3 * jnp.eye(3)
        moved = jnp.linalg.solve(mixed, M.T[::-1]) * jnp.sort(x)[:, None] + jnp.stack([x, x**2, -x]).max(axis=0)
        return jax.lax.cond(x[0] > 0, jnp.tanh, jnp.sin, moved), {"trace": jnp.trace(M), "row": M[1, ::2]}

    generator = np.random.default_rng(0)
    start, xs = generator.normal(size=(3, 3)), generator.normal(size=(11, 3))
    found = scan(step, start, xs, unrolled=2, checkpoint=checkpoint)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9), found, jax.lax.scan(step, start, xs))


def test_an_argument_that_the_compiler_drops_does_not_abort_it():
    found = jaxirl.study(plant=([2], [20, 1]), input_delay=2, law="lqg", runs=4, progress=False)
    assert found.data.tracks.all()


@pytest.mark.parametrize("size", [2, 7, 30])
def test_spectral_radii_are_numpys(size):
    generator = np.random.default_rng(size)
    units = 10 ** generator.uniform(-4, 4, (300, size, 1))
    matrices = generator.normal(size=(300, size, size)) / size**0.5
    expected = np.abs(np.linalg.eigvals(matrices)).max(axis=1)
    np.testing.assert_allclose(spectra(units * matrices / units.transpose(0, 2, 1))[0], expected, rtol=1e-7)


def test_a_batch_of_nonlinear_plants_gives_what_diffrax_gives():
    found = jaxirl.study(
        plant="pendulum", controller={"kp": 2, "ki": 4, "kd": 0.5}, runs=4, dt=0.05, duration=5, progress=False
    )
    assert found.replay(3).to_dict()["overall_rmse"] == pytest.approx(found.data.overall_rmse[3].item(), rel=1e-7)


@pytest.mark.parametrize("case", ["robust-projection", "guarded", "gradient"])
def test_the_whole_run_can_be_one_kernel(case, x64):
    cell = make_cell(jaxirl.Scenario(law="projection" if case == "gradient" else case)._specification, 4)

    def slope(simulation, run):
        def error(critic):
            return jaxirl.simulate(simulation.replace({"observer.critic": critic * run[0].astype(float)})).tracking_rmse

        return jax.grad(error)(simulation.controller.observer.critic)

    function = lanes_map(slope if case == "gradient" else Measure(0))
    assert not compilation.beyond_one_kernel(jax.make_jaxpr(function)(cell.simulation, cell.runs(0, 4)).jaxpr)
