"""From a joint problem to its roots, with every thickness and drift as stated.

Single fits seed the unknowns that some observation holds alone, and a search for constants seeds
the rest. Then the branches are chosen, and the equations are solved together.
"""

import math
from collections.abc import Mapping

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.inversion.joint.branches import LOG_TRANSFER_FLOOR, BranchChoice, choose_branches
from thzstack.inversion.joint.problem import JointProblem
from thzstack.inversion.joint.single_fits import (
    Estimates,
    SingleFit,
    fit_as_one_material,
    fit_in_sequence,
    fit_near_estimates,
)
from thzstack.inversion.joint.solution import JointSolution
from thzstack.roots.constant_index import MAX_TRANSPARENT_INDEX
from thzstack.roots.simultaneous import solve
from thzstack.sample.unknowns import thickness_of
from thzstack.solvers.evolution import Evolution

# The search for constants has this many members for each unknown.
_MEMBERS_PER_UNKNOWN = 60
# It only has to come near enough for Gauss-Newton steps, which takes this many generations.
_SEARCH_GENERATIONS = 60
# So many frequencies fix a constant well enough, and more would only take time.
_FREQUENCIES_FOR_CONSTANT = 40
# In a film that is thin enough to let light through a metal, n may be up to this.
_MAX_METAL_N = 500.0
# A film is that thin if n times its thickness is under this many um.
_MAX_METAL_PATH = 300.0
# A metal's k is about its n, and this leaves room above that.
_MAX_K_OVER_N = 2.5
# Z0 σ of a sheet that lets a few percent through.
_MAX_ADMITTANCE = 100.0


@attrs.frozen(eq=False)
class RootSearch:
    """The ``solution`` of a joint problem, the ``branches`` chosen for it, and the search's cost.

    ``history`` has the best cost in each generation, and is empty if no population searched.
    """

    solution: JointSolution
    branches: BranchChoice
    history: Floats


def find_joint_roots(problem: JointProblem, *, matched: bool) -> RootSearch:
    """Solve several measurements together for their unknown indices at each frequency.

    No starting values are needed. With ``matched``, each echo's amplitude and delay are corrected
    to fit the data. Without it, echoes stay as the stacks predict them, so that their timing can be
    used to fit thicknesses. The result has the solution, the chosen multiples of 2π in the phases,
    and the search's history.
    """
    fits, estimates = fit_in_sequence(problem)
    unfitted = [number for number in range(len(problem.observations)) if number not in fits]
    if unfitted:
        rough = {number: fit_as_one_material(problem, number, estimates) for number in unfitted}
        estimates = {**estimates, **_best_constants(problem, fits | rough, estimates)}
        fits |= {number: fit_near_estimates(problem, number, estimates) for number in unfitted}
        # The cuts and gates of those single fits rest on constants, so they are made once more.
        seeded = JointSolution.seeded(problem, fits, estimates, matched=matched)
        estimates = _solve_from_seeds(seeded).solution.estimates
        fits |= {number: fit_near_estimates(problem, number, estimates) for number in unfitted}
    return _solve_from_seeds(JointSolution.seeded(problem, fits, estimates, matched=matched))


def _solve_from_seeds(seeded: JointSolution) -> RootSearch:
    """Solve a joint fit, after choosing the multiple of 2π in each measured phase.

    ``seeded`` has the equations and the unknowns' starting values. If any multiple changes, the fit
    is solved again with the echoes' delays updated. Returns the solution, the chosen multiples, and
    the best cost in each generation of the search.
    """
    branches = choose_branches(seeded.system, seeded.equations, seeded.roots)
    target = seeded.system.target + 2j * np.pi * branches.added_cycles
    system = attrs.evolve(seeded.system, target=target)
    roots, history = solve(system, branches.seed, seeded.problem.settings.fitter)
    solution = attrs.evolve(seeded, system=system, roots=roots)
    if branches.added_cycles.any():
        # A single fit on the wrong branch has timed its gates wrongly too.
        solution = solution.with_gates_retimed()
    return RootSearch(solution, branches, history)


def _best_constants(
    problem: JointProblem, fits: Mapping[int, SingleFit], known: Estimates
) -> dict[str, Complexes]:
    """Return the best-fitting constant index for each unknown that is not ``known``.

    An evolutionary search finds these over the whole band. They are returned by name, each repeated
    at every frequency. ``known`` has the indices that are already estimated, and ``fits`` has at
    least a rough fit of each observation by itself.
    """
    names = [name for name in problem.names if name not in known]
    rough = {
        name: next(
            fits[number].estimate for number in fits if name in problem.unknowns_seen[number]
        )
        for name in names
    }
    seeded = JointSolution.seeded(problem, fits, {**known, **rough}, matched=True)
    sparse = slice(None, None, math.ceil(problem.frequency.size / _FREQUENCIES_FOR_CONSTANT))
    system = seeded.system.select(sparse)
    columns = [problem.names.index(name) for name in names]
    max_n = np.array([_highest_plausible_n(problem, name) for name in names])

    def constants_of(genes: Floats) -> Complexes:
        """Map the search variables ``genes``, from 0 to 1, to the unknowns' values.

        Each unknown has two in turn along the last axis. The first sets n on a logarithmic scale,
        and the second sets k / n on a scale that favours small losses. For a conducting sheet, the
        first sets its admittance and the second is ignored.
        """
        size, loss = genes[..., ::2], genes[..., 1::2]
        index = max_n**size * (1 + 1j * _MAX_K_OVER_N * loss**4)
        sheet = 1j * ((1 + _MAX_ADMITTANCE) ** size - 1)
        return np.where(system.is_sheet[columns], sheet, index)

    def cost(genes: Floats) -> Floats:
        """Return the misfit of each candidate in an evolutionary search, as (members, 1).

        ``genes`` encodes each candidate's constant values for the unknown indices. The misfit is
        the sum of ln(1 + χ²) over frequency, so that an absorption line cannot dominate it.
        """
        roots = np.repeat(seeded.roots[None, sparse], len(genes), axis=0)
        roots[..., columns] = constants_of(genes)
        chi2 = system.rough_cost(system.log_ratio(roots), LOG_TRANSFER_FLOOR)
        # The logarithm keeps a line, which no constant can follow, from deciding.
        return np.asarray(np.log1p(chi2).sum(axis=1)[:, None])

    random = np.random.default_rng(getattr(problem.settings.fitter, "seed", 0))
    members = random.random((_MEMBERS_PER_UNKNOWN * len(names), 1, 2 * len(names)))
    # The first member is the rough fits' median n, without loss.
    rough_n = np.clip(np.median(seeded.roots[:, columns].real, axis=0), 1, max_n)
    members[0, 0, ::2] = np.log(rough_n) / np.log(max_n)
    members[0, 0, 1::2] = 0
    best = Evolution(cost, members, np.zeros(1), np.ones(1), random).run(_SEARCH_GENERATIONS)
    constants = zip(names, constants_of(best)[0], strict=True)
    return {name: np.full(problem.frequency.size, constant) for name, constant in constants}


def _highest_plausible_n(problem: JointProblem, name: str) -> float:
    """Return the upper limit of the search for n of the unknown called ``name``.

    It is a dielectric's highest n. For a thin film, which may be a metal, the limit rises as 1 /
    thickness, up to a metal's n.
    """
    thickness = max(thickness_of(observation.stack, name) for observation in problem.observations)
    if thickness <= 0:
        return MAX_TRANSPARENT_INDEX
    return float(np.clip(_MAX_METAL_PATH / thickness, MAX_TRANSPARENT_INDEX, _MAX_METAL_N))
