"""A few seeded turns of each search. scripts/search.py has the long mode."""

import analysis_faults
import control
import numpy as np
import pytest
import random_loops
import schema_walk
import structured_loops

import jaxirl
from jaxirl._design.characteristic import outermost_poles
from jaxirl._design.open_loops import OpenLoops


@pytest.mark.parametrize("shape", [0, 3, 8], ids=["no delay", "a short delay", "two inputs and long delays"])
def test_random_loops_agree_with_python_control(shape):
    assert [text for seed in range(shape, 54, 9) for text in random_loops.against_python_control(seed)] == []


def test_no_unstable_continuous_loop_passes():
    assert [text for seed in range(4) for text in random_loops.against_the_continuous_loop(seed)] == []


@pytest.mark.parametrize("seed", [0, 6, 12, 18, 24])
def test_structured_loops_have_python_controls_margins_at_every_point(seed):
    assert [text for each in (seed, seed + 25) for text in structured_loops.margins_at_every_point(each)] == []


@pytest.mark.parametrize("seed", range(3))
def test_no_controller_at_a_slower_rate_passes_with_a_margin_that_it_lacks(seed):
    assert structured_loops.slower_rates(seed) == []


def test_a_further_disturbance_or_a_tighter_limit_never_helps():
    assert [text for seed in range(2, 150, 25) for text in structured_loops.more_never_helps(seed)] == []


class Lenient:
    """A run that says that it meets everything."""

    meets = True

    def __init__(self, run):
        self.run = run

    def __getattr__(self, name):
        return getattr(self.run, name)

    def to_dict(self):
        facts = self.run.to_dict()
        return facts | {"meets": True, "requirements": {x: y | {"met": True} for x, y in facts["requirements"].items()}}


@pytest.mark.parametrize(
    ("check", "seeds"),
    [
        (random_loops.against_python_control, range(0, 54, 9)),
        (random_loops.against_the_continuous_loop, range(4)),
        (random_loops.signing_off, range(6)),
        (structured_loops.margins_at_every_point, [12]),
        (structured_loops.slower_rates, [0]),
        (structured_loops.more_never_helps, range(2, 150, 25)),
        (analysis_faults.false_passes, [12]),
    ],
)
def test_each_search_for_false_passes_finds_a_run_that_always_meets(check, seeds, monkeypatch):
    run = jaxirl.run
    monkeypatch.setattr(jaxirl, "run", lambda *given, **named: Lenient(run(*given, **named)))
    assert any(map(check, seeds))


def test_changes_that_must_not_matter():
    assert [text for seed in (0, 1) for text in random_loops.changes_that_must_not_matter(seed)] == []


@pytest.mark.parametrize("law", schema_walk.LAWS)
def test_no_key_is_ignored(law):
    keys = [key for key in schema_walk.KEYS if not key.startswith("uncertainty.")]
    chosen = np.random.default_rng(list(law.encode())).choice(keys, 10, replace=False)
    assert [key for key in chosen if schema_walk.is_ignored(str(key), law, quick=True)] == []


def test_the_walk_has_a_value_for_every_key():
    assert all(schema_walk.changed_value(key, "own") is not None for key in schema_walk.KEYS)


@pytest.mark.parametrize("inputs", [1, 2])
def test_the_outermost_pole_is_that_of_the_whole_matrix(inputs):
    generator = np.random.default_rng(inputs)
    loops = [random_loops.random_loop(seed, inputs=inputs, delays=(0, 0)) for seed in range(40)]
    gains = [random_loops.loop_gain(loop) for loop in loops]
    A, B, C = (np.array([getattr(gain, name) for gain in gains]) for name in "ABC")
    C *= -(10 ** generator.uniform(-2, 1, (40, 1, 1)))
    opened = OpenLoops(A, B, C, np.eye(inputs), generator.integers(33, 70, (40, inputs)))
    expected = np.abs(np.linalg.eigvals(opened.closed()[0])).max(axis=1)
    assert 0.2 < np.mean(expected < 1) < 0.8
    np.testing.assert_allclose(np.abs(outermost_poles(opened)) - 1, expected - 1, rtol=2e-3)


def test_twin_loops_with_one_repeated_pole():
    single = control.ss(control.tf(0.03, [1, -1], 1))
    twin = control.append(single, single)
    opened = OpenLoops(twin.A[None], twin.B[None], -twin.C[None], np.eye(2), np.array([[60, 60]]))
    expected = np.abs(np.roots([1, -1, *[0] * 59, 0.03])).max()
    assert expected > 1 and abs(outermost_poles(opened)[0]) - 1 == pytest.approx(expected - 1, rel=2e-3)


@pytest.mark.parametrize("seed", range(6))
def test_requirements_for_signing_off_on_random_loops(seed):
    assert random_loops.signing_off(seed) == []


@pytest.mark.parametrize("seed", [0, 4, 8, 10, 14])
def test_forms_of_controller_under_shaped_disturbances_on_random_loops(seed):
    assert not random_loops.forms_and_disturbances(seed)
