"""The ±2πm solutions (Eq. 13): listing them, searching for them, and telling the physical one."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Unpack

import attrs
import numpy as np
from numpy.typing import ArrayLike

from thzstack.arrays import Complexes, Floats, Integers, frozen_complexes
from thzstack.batch.parallel import progress_bar, run_tasks
from thzstack.checks.subjects import Assessment
from thzstack.errors import InputError
from thzstack.experiment.settings import Keywords, Settings
from thzstack.inversion.single import check_has_branches, physical_result, result_on_branch
from thzstack.preparation.stages import PreparedScan, prepare_scan
from thzstack.results.base import layer_root_of
from thzstack.results.branches import Branches, Evidence, Exploration
from thzstack.results.result import Result
from thzstack.roots.choice import SAME_ROOT
from thzstack.roots.problem import Problem, on_branch
from thzstack.roots.quality import RootQuality
from thzstack.roots.survey import survey
from thzstack.sample.multilayer import has_unknown_sheet
from thzstack.sample.stack import Stack
from thzstack.studies.branches.evidence import weigh_evidence
from thzstack.traces.measurement import Measurement
from thzstack.traces.spectrum import Spectrum
from thzstack.units import number_range, real_number, whole_number
from thzstack.warning import announce

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Far above real use; a larger request for branches is refused at once.
_MAX_BRANCHES = 1000
# The same for the runs of a search, of which ten are usual.
_MAX_RUNS = 1000
# By default the search starts at this n or lower, to show the branches below the physical one.
_LOWEST_N = 0.5
# By default it ends this many branch spacings above the highest physical n.
_BRANCHES_ABOVE = 2.5
# Gains that agree to this many decimals are a tie, which nearness then breaks.
_GAIN_DECIMALS = 1


@attrs.frozen(init=False, eq=False)
class PhaseBranchExplorer:
    """The solutions that differ by multiples of 2π in phase (Eq. 13).

    Branch 0 is the one that :func:`extract` gives by default, and n rises with m.

    Parameters
    ----------
    scan
        The reference and sample traces, or a :class:`Spectrum`.
    stack
        The sample, with :class:`Unknown` for the index to find.
    band
        The lowest and highest frequency in THz; by default, where both spectra are clear of noise.
    step
        The frequency step in THz; by default the scan's resolution.
    **keywords
        The other keywords of :func:`extract`, such as ``geometry`` and ``instrument``.
        ``branch`` has no effect.

    Examples
    --------
    >>> import thzstack as ts
    >>> stack = ts.Stack([ts.Layer("slab", 500, ts.Unknown())])
    >>> explorer = ts.PhaseBranchExplorer(ts.simulate(stack, 2.0), stack, (0.5, 1.5), 0.1)
    >>> branches = explorer.branches([0, 1])
    >>> branches.evidence.physical
    0
    >>> print(branches[0].n[5].round(1), branches[1].n[5].round(1))
    2.0 2.6
    """

    scan: Measurement | Spectrum
    stack: Stack
    _prepared: PreparedScan = attrs.field(repr=False)

    def __init__(
        self,
        scan: Measurement | Spectrum,
        stack: Stack,
        band: Sequence[float] | None = None,
        step: float | None = None,
        **keywords: Unpack[Keywords],
    ) -> None:
        """Prepare a measurement for solving its index on several 2π branches of the phase.

        ``band`` is the frequency range and ``step`` the frequency spacing, in THz; None chooses
        them from the data. ``keywords`` are the other settings of ``extract``. Each branch is
        solved only when it is asked for.
        """
        settings = attrs.evolve(Settings(band=band, step=step, **keywords), branch=0)
        self.__attrs_init__(scan, stack, prepare_scan(scan, stack, settings))

    @functools.cached_property
    def evidence(self) -> Evidence:
        """Which 2π branch is physical, with the finding of each test.

        The tests are the pulse delay, the phase's intercept, causality, passivity and a causal
        model.
        """
        return weigh_evidence(self._prepared, self._physical[1])

    def branches(self, orders: Iterable[int] = range(-2, 3), *, progress: bool = True) -> Branches:
        """Solve the full model on each branch.

        Parameters
        ----------
        orders
            The values of m. A half-space or a sheet has branch 0 alone, and gives only that.
        progress
            Whether to show a bar.

        Returns
        -------
        Branches
            ``{m: Result}``, with the ``evidence`` on which is physical.
        """
        given = orders if isinstance(orders, Iterable) else ()
        listed = list(itertools.islice(given, _MAX_BRANCHES + 1))
        if not 0 < len(listed) <= _MAX_BRANCHES:
            raise InputError(f"Give 1 to {_MAX_BRANCHES} orders, such as range(-2, 3).")
        wanted = sorted({whole_number(order, "An order") for order in listed})
        if not self._prepared.model.branch_distance:
            wanted = [0]
        results = {}
        with progress_bar(len(wanted), "branch", shown=progress) as bar:
            for order in wanted:
                results[order] = result_on_branch(self._result, self._prepared, order)
                bar.update()
        announce(self._result.warnings)
        return Branches(results, self.evidence)

    def explore(
        self,
        runs: int = 10,
        seed: int = 0,
        *,
        n_range: Sequence[float] | None = None,
        executor: Executor | None = None,
        progress: bool = True,
    ) -> Exploration:
        """Search for every root: independent pygad runs, free of Eqs. 11, 12 and 14.

        Parameters
        ----------
        runs, seed
            How many searches, and the seed of their random numbers.
        n_range
            The lowest and highest n to search; by default from 0.5 to a few branches above 0.
        executor
            Any ``concurrent.futures`` executor. The result does not depend on it.
        progress
            Whether to show a bar.

        Returns
        -------
        Exploration
            The distinct polished roots, and how many runs found each.
        """
        if whole_number(runs, "runs", 1) > _MAX_RUNS:
            raise InputError(f"{runs} runs are over the limit of {_MAX_RUNS}. Ten are usual.")
        if has_unknown_sheet(self.stack):
            check_has_branches(self._prepared)
        problem = self._prepared.problem.select(0)
        ends = (
            self._default_range(problem) if n_range is None else _checked_range(n_range, "n_range")
        )
        seeds = np.random.SeedSequence(whole_number(seed, "seed", 0)).spawn(runs)
        tasks = ((run, (problem, ends, run_seed)) for run, run_seed in enumerate(seeds))
        roots_by_run = {}
        with progress_bar(runs, "run", shown=progress) as bar:
            for run, roots in run_tasks(survey, tasks, executor):
                roots_by_run[run] = roots
                bar.update()
        announce(self._result.warnings)
        return self._exploration(problem, [roots_by_run[run] for run in range(runs)], ends)

    def cost(self, frequency: float, index: ArrayLike) -> Floats:
        """Return the misfit of trial indices at one frequency: the cost of the paper's Eq. 10.

        Parameters
        ----------
        frequency
            In THz, within the band.
        index
            Trial values of n + ik, of any shape.

        Returns
        -------
        numpy.ndarray
            The magnitude of TF_exp − TF_mod, in the shape of ``index``.
        """
        trials = frozen_complexes(index)
        return self._problem_at(frequency).cost(trials[..., np.newaxis])[..., 0]

    def plot_cost(
        self,
        frequency: float,
        n_range: Sequence[float] | None = None,
        k_range: Sequence[float] | None = None,
        axes: "Axes | None" = None,
    ) -> "Figure":
        """Draw a map of the cost over (n, k) at one frequency.

        Parameters
        ----------
        frequency
            In THz, within the band.
        n_range, k_range
            The lowest and highest n and k to show; by default around the root, five branches wide.
        axes
            The matplotlib axes to draw on; by default those of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        problem = self._problem_at(frequency)
        root = complex(self._prepared.settings.fitter.solve(problem).index[0])
        scale = float(problem.scale[0])
        half = scale
        if self._prepared.model.branch_distance:
            half = min(2.5 * float(problem.spacing[0]), 16 * scale)
        n_ends = (max(root.real - half, 0), root.real + half) if n_range is None else n_range
        k_ends = (root.imag - 1.5 * scale, root.imag + 1.5 * scale) if k_range is None else k_range
        n = np.linspace(*_checked_range(n_ends, "n_range"), 400)
        k = np.linspace(*_checked_range(k_ends, "k_range"), 200)
        cost = problem.cost((n + 1j * k[:, None])[..., np.newaxis])[..., 0]
        from thzstack.plots.branches import plot_cost_map

        return plot_cost_map(n, k, cost, root, frequency, axes)

    @functools.cached_property
    def _physical(self) -> tuple[Result, Assessment]:
        """The extraction on the 2π branch taken as physical, and how far to trust it.

        That branch has the number 0, and is the one that ``extract`` chooses.
        """
        return physical_result(self.scan, self._prepared)

    @property
    def _result(self) -> Result:
        return self._physical[0]

    def _problem_at(self, frequency: float) -> Problem:
        """Return the equation for the unknown index at one frequency in THz, within the band."""
        prepared = self._prepared
        low, high = prepared.stacks.band
        if not low <= real_number(frequency, "The frequency") <= high:
            raise InputError(f"{frequency:g} THz is outside the band, {low:g} to {high:g} THz.")
        return prepared.at(np.array([float(frequency)])).problem.select(0)

    def _default_range(self, problem: Problem) -> tuple[float, float]:
        """Return the default range of the real index n in which to search for solutions.

        It runs from below the extracted n to a few 2π branches above it.
        """
        valid = self._result.valid
        n = layer_root_of(self._result).real[valid] if valid.any() else np.ones(1)
        spacing = float(np.median(problem.spacing))
        above = _BRANCHES_ABOVE * spacing if np.isfinite(spacing) else n.max()
        return min(_LOWEST_N, float(n.min()) / 2), float(n.max() + above)

    def _exploration(
        self, problem: Problem, runs: list[tuple[Integers, Complexes]], ends: tuple[float, float]
    ) -> Exploration:
        """Merge the solutions of several searches, sorted by frequency and 2π branch.

        Each of ``runs`` is (the positions of some frequencies in ``problem``, the complex
        refractive indices obtained there). ``ends`` is the range of n that was searched. The result
        lists each distinct solution with its cost, its branch, and the number of searches that
        reached it.
        """
        columns, roots, count = _distinct_roots(problem, runs)
        at_roots = on_branch(problem, 0, layer_root_of(self._result)).select(columns)
        quality = RootQuality.of(at_roots, roots)
        order = quality.cycles.astype(np.int64)
        # Of the roots on one branch, the principal one is the most passive, then the nearest.
        with np.errstate(invalid="ignore"):
            residual = np.abs(roots - at_roots.seed - np.where(order, order * at_roots.spacing, 0))
        ranked = np.lexsort((residual, quality.gain.round(_GAIN_DECIMALS), order, columns))
        columns, order = columns[ranked], order[ranked]
        return Exploration(
            problem.frequency[columns],
            roots[ranked],
            at_roots.cost(roots)[ranked],
            order,
            count[ranked],
            (np.diff(columns, prepend=-1) != 0) | (np.diff(order, prepend=0) != 0),
            self._result.valid[columns],
            len(runs),
            ends,
            self.evidence,
        )


def notes_of(explorer: PhaseBranchExplorer) -> tuple[str, ...]:
    """Return the notes of the extraction on the 2π branch that is taken as physical."""
    return explorer._result.notes


def _checked_range(ends: Sequence[float], name: str) -> tuple[float, float]:
    """Return ``ends`` as (low, high); refuse anything but two rising numbers.

    ``name`` is what the error's message calls the range.
    """
    low, high = number_range(ends, name, "rising order, such as (1, 4)")
    if low == high:
        raise InputError(f"The {name} is empty. Give two different numbers.")
    return low, high


def _distinct_roots(
    problem: Problem, runs: list[tuple[Integers, Complexes]]
) -> tuple[Integers, Complexes, Integers]:
    """Return the distinct solutions n + ik that several searches found, with counts.

    Each of ``runs`` is (positions in the array of frequencies, n + ik found there). ``problem`` is
    the equation that was solved, and sets how close two solutions must be to count as one. The
    three arrays returned hold each solution's position in the frequencies, its n + ik, and how many
    runs found it.
    """
    columns, roots = (np.concatenate(column) for column in zip(*runs, strict=True))
    finder = np.repeat(np.arange(len(runs)), [run[0].size for run in runs])
    ranked = np.lexsort((roots.real, columns))
    columns, roots, finder = columns[ranked], roots[ranked], finder[ranked]
    apart = np.abs(np.diff(roots, prepend=0)) > SAME_ROOT * problem.scale[columns]
    first = apart | (np.diff(columns, prepend=-1) != 0)
    sightings = np.unique((first.cumsum() - 1) * len(runs) + finder) // len(runs)
    return columns[first], roots[first], np.bincount(sightings)
