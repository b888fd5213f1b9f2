import attrs
import numpy as np
import pygad
import pytest

import thzstack as ts
from tests.helpers import BAND, NEWTON, SLAB, extract_ideal, quietly
from tests.oracle import FREQUENCY, C, Sample, amplitudes, relative_error
from thzstack.roots.choice import choose
from thzstack.roots.descent import ProblemEquation, descend
from thzstack.roots.population_fitter import population_search
from thzstack.solvers import polish as lmfit_polish
from thzstack.testing import FitterContract

WAFER = Sample([(400, 3.42)])


class TestPopulationFitter(FitterContract):
    fitter = ts.PopulationFitter()


class TestNewtonFitter(FitterContract):
    fitter = NEWTON


def problem_of(sample):
    """What a fitter is handed for a scan that holds every echo."""
    seen = []

    class Watching(ts.Fitter):
        def solve(self, problem):
            seen.append(problem)
            return NEWTON.solve(problem)

    extract_ideal(sample.scan(after=150), sample.stack, BAND, 0.05, model="tmm", fitter=Watching())
    return seen[-1]


@pytest.fixture(scope="module")
def problem():
    return problem_of(WAFER)


@pytest.fixture(scope="module")
def badly_seeded(problem):
    """The seed lies among the roots with gain, and there is no other guess."""
    one_neper = C / (2 * np.pi * problem.frequency * 400)
    return attrs.evolve(problem, seed=problem.seed - 3j * one_neper, guesses=())


def polish(problem, start):
    return lmfit_polish.polish(ProblemEquation(problem, any_branch=True), start)


def is_right(index):
    return np.abs(index - 3.42) < 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_the_search_succeeds_where_the_polish_alone_fails(badly_seeded, seed):
    assert is_right(polish(badly_seeded, badly_seeded.seed)).mean() < 0.1
    assert is_right(population_search(ts.PopulationFitter(seed), badly_seeded).index).all()
    assert is_right(ts.PopulationFitter(seed).solve(badly_seeded).index).all()


def test_newton_hands_unphysical_roots_to_the_population(badly_seeded):
    assert not is_right(descend(badly_seeded, badly_seeded.seed)).any()
    assert is_right(NEWTON.solve(badly_seeded).index).all()


def test_the_polish_reaches_exact_roots(problem):
    assert (
        problem.cost(polish(problem, problem.seed)).max() < 1e-11 < problem.cost(problem.seed).min()
    )


def test_of_two_exact_roots_the_passive_one_is_chosen(problem, badly_seeded):
    gain = descend(problem, badly_seeded.seed)
    assert np.median(problem.cost(gain)) < 1e-12
    assert gain.imag.max() < -0.03
    assert is_right(choose(problem, [gain])).all()


@pytest.mark.parametrize(("thickness", "index", "replaced"), [(400, 3.42, 1), (250, 2.1, 1.5)])
def test_the_bounds_on_n_are_those_of_the_paper(thickness, index, replaced):
    """Eq. 14 is n_r + c Δφ / (ω d) ± π c / (ω d). Here Δφ is the oracle's."""
    problem = problem_of(Sample([(thickness, index)], replaces=replaced))
    sample, reference = (amplitudes([(thickness, n)])[1] for n in (index, replaced))
    phase = np.interp(problem.frequency, FREQUENCY, np.unwrap(np.angle(sample / reference)))
    per_radian = C / (2 * np.pi * problem.frequency * thickness)
    for bound, side in ((problem.lower, -1), (problem.upper, 1)):
        expected = replaced + per_radian * (phase + side * np.pi)
        np.testing.assert_allclose(bound.real, expected, atol=1e-4)


def test_the_slope_is_the_derivative(problem):
    index, step = problem.seed, 1e-5j
    expected = (problem.residual(index + step) - problem.residual(index - step)) / (2 * step)
    np.testing.assert_allclose(problem.slope(index), expected, rtol=1e-5)


def test_one_pygad_run_follows_the_settings_and_keeps_its_history(monkeypatch):
    runs, original = [], pygad.GA.run
    monkeypatch.setattr(pygad.GA, "run", lambda self: (runs.append(self), original(self)))
    fitter = ts.PopulationFitter(members=10, generations=12, tolerance=0)
    result = extract_ideal(WAFER.scan(), WAFER.stack, BAND, 0.1, fitter=fitter)
    (run,) = runs
    assert (run.population.shape, run.generations_completed) == ((10, 2 * 17), 12)
    assert result.history.size == 13
    assert (np.diff(result.history) <= 0).all()
    assert result.history[-1] < result.history[0] / 3


def test_seeds_change_the_search_but_not_the_answer():
    first, second = (
        extract_ideal(WAFER.scan(), WAFER.stack, BAND, 0.1, fitter=ts.PopulationFitter(s))
        for s in (0, 1)
    )
    assert first.history[1] != second.history[1]
    np.testing.assert_allclose(first.index, second.index, atol=1e-10)


def test_a_fit_leaves_numpys_global_state_alone():
    before = np.geterr()
    np.random.seed(2718)  # noqa: NPY002
    extract_ideal(WAFER.scan(), WAFER.stack, BAND, 0.1)
    assert np.geterr() == before
    assert np.random.random() == np.random.RandomState(2718).random()  # noqa: NPY002


@pytest.mark.parametrize("step", [0.01, 0.02, 0.03])
def test_newton_keeps_to_one_root_where_two_draw_close(step):
    # The film is nearly an antireflection coating for the substrate's echoes.
    film = Sample([(6, 2.145), (332.3, 3.42)])
    result = extract_ideal(film.scan(after=18), film.stack, BAND, step, fitter=NEWTON)
    assert relative_error(result, film) < 2e-3


def test_k_is_not_clamped_at_zero():
    result = extract_ideal(ts.simulate(SLAB, 1.5, noise=1e-3), SLAB, BAND, 0.02)
    assert 0.25 < np.mean(result.k < 0) < 0.75


def test_a_fitter_that_misses_is_caught():
    class Lazy(ts.Fitter):
        def solve(self, problem):
            return ts.Solution(problem.seed)

    result = quietly(extract_ideal, WAFER.scan(), WAFER.stack, BAND, 0.1, fitter=Lazy())
    assert not result.valid.any()
    assert "No index reproduces" in result.warnings[0]
    missed = np.abs(result.modelled_transfer - result.measured_transfer)
    assert missed.min() > 1e-4
    np.testing.assert_allclose(result.cost, missed)

    class Contract(FitterContract):
        fitter = Lazy()

    with pytest.raises(AssertionError, match="was not found"):
        Contract().test_takes_the_passive_root_in_a_wafer_with_echoes()


@pytest.mark.parametrize(
    "setting", [{"seed": -1}, {"members": 2}, {"generations": 0.5}, {"mutation_rate": 2}]
)
def test_bad_settings_are_refused(setting):
    with pytest.raises(ts.InputError, match=next(iter(setting))):
        ts.PopulationFitter(**setting)


def test_newton_mends_a_lone_failure_without_a_search(problem, badly_seeded, monkeypatch):
    monkeypatch.delattr("thzstack.roots.newton_fitter.population_search")
    seed = problem.seed.copy()
    seed[4] = badly_seeded.seed[4]
    spoilt = attrs.evolve(problem, seed=seed)
    assert not is_right(descend(spoilt, seed)).all()
    assert is_right(NEWTON.solve(spoilt).index).all()


def test_a_long_spectrum_is_searched_in_blocks_with_one_history(monkeypatch):
    whole = extract_ideal(WAFER.scan(), WAFER.stack, BAND, 0.1)
    monkeypatch.setattr("thzstack.solvers.population_search._POINTS_PER_RUN", 5)
    in_blocks = extract_ideal(WAFER.scan(), WAFER.stack, BAND, 0.1)
    np.testing.assert_allclose(in_blocks.index, whole.index, atol=1e-10)
    assert (np.diff(in_blocks.history) <= 0).all()
    assert in_blocks.history[0] == pytest.approx(whole.history[0], rel=0.5)
