"""The default fitter: a population search at every frequency, then a polish."""

import attrs
import numpy as np

from thzstack.errors import InputError
from thzstack.roots.choice import choose
from thzstack.roots.descent import ProblemEquation
from thzstack.roots.problem import Fitter, Problem, Solution
from thzstack.solvers.population_search import SearchRegion, search_and_polish
from thzstack.units import real_number, whole_number

# Members times frequencies; this bounds the memory.
_MAX_EVOLVED_POINTS = 20_000_000


@attrs.frozen
class PopulationFitter(Fitter):
    """A pygad search within the bounds of Eq. 14 on the cost of Eq. 10, polished by lmfit.

    Parameters
    ----------
    seed
        The seed of the random numbers.
    members
        The size of the population.
    generations
        The most that the search runs.
    mutation_rate
        The chance that a gene is drawn anew from anywhere within its bounds.
    tolerance
        The search stops once the cost is below this fraction of ``|TF_exp|`` at every frequency.
    """

    seed: int = 0
    members: int = attrs.field(default=24, kw_only=True)
    generations: int = attrs.field(default=30, kw_only=True)
    mutation_rate: float = attrs.field(default=0.1, kw_only=True)
    tolerance: float = attrs.field(default=0.01, kw_only=True)

    def __attrs_post_init__(self) -> None:
        """Raise InputError for a setting that is out of range."""
        for name, least in (("seed", 0), ("members", 4), ("generations", 1)):
            object.__setattr__(self, name, whole_number(getattr(self, name), name, least))
        for name in ("mutation_rate", "tolerance"):
            if not 0 <= real_number(getattr(self, name), name) <= 1:
                raise InputError(f"{name} must lie between 0 and 1, not {getattr(self, name)}.")

    def solve(self, problem: Problem) -> Solution:
        searched = population_search(self, problem)
        return Solution(choose(problem, [searched.index]), searched.history)


def population_search(fitter: PopulationFitter, problem: Problem) -> Solution:
    """Return the best index at each frequency from a genetic search, refined locally.

    ``fitter`` has the search's settings, and too large a population is refused. The index may lie
    on any 2π branch: the choice of the physical solution is left to the caller.
    """
    if fitter.members * problem.seed.size > _MAX_EVOLVED_POINTS:
        raise InputError(
            f"{fitter.members} members at {problem.seed.size} frequencies are over the limit of "
            f"{_MAX_EVOLVED_POINTS:,} points. Use fewer members, a larger step, or NewtonFitter."
        )
    region = SearchRegion(problem.seed, problem.scale, problem.lower, problem.upper)
    good_enough = np.where(problem.clear, fitter.tolerance * np.abs(problem.transfer), np.inf)
    equation = ProblemEquation(problem, any_branch=True)
    index, history = search_and_polish(
        equation, lambda points: problem.select(points).cost, region, fitter, good_enough
    )
    return Solution(index, history)
