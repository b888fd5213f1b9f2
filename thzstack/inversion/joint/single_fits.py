"""Each observation fitted alone, for one of its unknowns with the others held fixed.

That takes it through the same stages as any measurement, which gives the joint fit its cuts, its
noise, its matched echoes and its seeds.
"""

import functools
from collections.abc import Collection, Mapping, Sequence

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats
from thzstack.checks.subjects import Assessment
from thzstack.errors import InputError, located
from thzstack.inversion.assessment import assess
from thzstack.inversion.joint.problem import JointProblem
from thzstack.preparation.stages import PreparedScan, prepare_scan
from thzstack.results.base import conductance_of
from thzstack.roots.descent import descend
from thzstack.roots.newton_fitter import NewtonFitter, solve_rows
from thzstack.sample.dilution import Mixing, mixture_in
from thzstack.sample.materials import MIN_N, Constant, Material, Tabulated, Unknown
from thzstack.sample.multilayer import filled, unknown_names
from thzstack.sample.stack import Stack
from thzstack.sample.unknowns import with_unknowns

#: The root of each unknown by its name, at the frequencies of the joint problem.
Estimates = Mapping[str, Complexes]
# Stands for an unknown of which nothing is known yet: most dielectrics lie near it.
_TYPICAL_INDEX = 2.0


@attrs.frozen(eq=False)
class SingleFit:
    """The ``root`` that one observation alone gives for the unknown named ``unknown``.

    It ``is_reliable`` if the unknowns that were held fixed are as good as known, so that checks of
    its roots mean something. ``variable`` is the mixture whose index the joint fit solves for.
    """

    unknown: str
    prepared: PreparedScan
    root: Complexes
    is_reliable: bool
    variable: Mixing

    def as_variable(self, root: Complexes) -> Complexes:
        """Convert the index ``root`` of this observation's layer to the one a joint fit solves for.

        The two differ only if the unknown is mixed with a host in several proportions.
        """
        of_layer = Mixing.of(mixture_in(self.prepared.stack), self.prepared.frequency)
        return of_layer.remixed(root, self.variable)

    @functools.cached_property
    def assessment(self) -> Assessment:
        """The errors and the valid points of the extracted index."""
        return assess(self.prepared, self.prepared.problem, self.root[None])

    @property
    def estimate(self) -> Complexes:
        """The joint fit's variable, interpolated across the points that are not valid."""
        root = self.as_variable(self.root)
        return with_gaps_filled(self.prepared.frequency, root, self.assessment.valid[0])


def with_gaps_filled(frequency: Floats, root: Complexes, good: Flags) -> Complexes:
    """Return the index ``root``, interpolated linearly wherever it is not ``good``.

    If none is good, all finite points are used; failing those, a typical index is returned.
    """
    good = good if good.any() else np.isfinite(root)
    if not good.any():
        return np.full(root.shape, _TYPICAL_INDEX, complex)
    return np.asarray(np.interp(frequency, frequency[good], root[good]), complex)


def stacks_with_one_unknown(
    problem: JointProblem, number: int, free_names: Sequence[str], estimates: Estimates
) -> tuple[Stack, Stack]:
    """Return observation ``number``'s sample and reference stacks, with one unknown.

    In the sample, the unknowns in ``free_names`` become a single unknown material under the first
    of those names. All others, and all unknowns in the reference, are fixed at ``estimates``.
    """

    def fixed(unknown: Unknown) -> Material | complex:
        return _as_material(problem, unknown.name, estimates.get(unknown.name))

    def free_or_fixed(unknown: Unknown) -> Unknown | Material | complex:
        is_free = unknown.name in free_names
        return attrs.evolve(unknown, name=free_names[0]) if is_free else fixed(unknown)

    observation = problem.observations[number]
    reference = observation.reference or filled(observation.stack)
    return with_unknowns(observation.stack, free_or_fixed), with_unknowns(reference, fixed)


def _as_material(problem: JointProblem, name: str, root: Complexes | None) -> Material | complex:
    """Return the estimate of the unknown ``name`` in a form that a stack can hold.

    ``root`` is the estimate at the problem's frequencies. An index becomes a material, and a
    conducting sheet becomes its mean conductance in siemens. If ``root`` is None, an index gets a
    typical constant value and a sheet gets zero conductance.
    """
    if name in problem.sheets:
        conductance = 0j if root is None else complex(conductance_of(root).mean())
        return complex(max(conductance.real, 0), conductance.imag)
    if root is None:
        return Constant(_TYPICAL_INDEX)
    root = problem.mixing(name).inclusion_index(root)
    n, k = np.maximum(root.real, MIN_N), root.imag
    if root.size == 1:
        return Constant(complex(n[0], max(k[0], 0)))
    # Flat out to the band's end, which may lie past the last step.
    end = problem.frequency[-1] + (problem.settings.step or 0.0)
    return Tabulated(np.r_[problem.frequency, end], np.r_[n, n[-1]], np.r_[k, k[-1]])


def _fit_for(
    problem: JointProblem,
    number: int,
    free_names: Sequence[str],
    estimates: Estimates,
    *,
    match_echoes: bool,
) -> SingleFit:
    """Fit observation ``number`` alone, with ``free_names`` as one unknown material.

    Its other unknowns are fixed at ``estimates``. With ``match_echoes``, the modelled echoes may be
    adjusted to the measured ones. That is done only if the settings ask for it, every other unknown
    is an index with an estimate, and the reference does not hold the fitted unknown.
    """
    observation, name = problem.observations[number], free_names[0]
    fixed_names = set(problem.unknowns_seen[number]) - {name}
    # A stack holds no sheet that varies with frequency, and a reference no unknown.
    is_reliable = fixed_names <= estimates.keys() - problem.sheets
    is_reliable &= name not in _unknowns_in_reference(problem, number)
    stack, reference = stacks_with_one_unknown(problem, number, free_names, estimates)
    settings = attrs.evolve(
        problem.settings,
        geometry=observation.geometry,
        instrument=observation.instrument,
        reference=None if reference == filled(stack) else reference,
        match_echoes=problem.settings.match_echoes and match_echoes and is_reliable,
    )
    with located(observation.name):
        prepared = prepare_scan(observation.scan, stack, settings)
    fitter = NewtonFitter(getattr(settings.fitter, "seed", 0))
    roots, _ = solve_rows(fitter, prepared.problem)
    return SingleFit(name, prepared, roots[0], is_reliable, problem.mixing(name))


def fit_in_sequence(problem: JointProblem) -> tuple[dict[int, SingleFit], dict[str, Complexes]]:
    """Fit observations one at a time, using the unknowns that earlier fits determined.

    For example, a bare plate gives its index, and the coated plate then gives the coating's.
    Observations that cannot be solved in this way are left out. Returns the fits by their
    observations' numbers, and each unknown's estimated complex spectrum by its name.
    """
    fits: dict[int, SingleFit] = {}
    estimates: dict[str, Complexes] = {}
    while numbers := _next_round(problem, fits, estimates):
        # Those of one round all rest on the same estimates, so that their order does not matter.
        new_fits = {number: _fit_alone(problem, number, estimates) for number in numbers}
        fits |= new_fits
        new_names = [fit.unknown for fit in new_fits.values() if fit.unknown not in estimates]
        for name in dict.fromkeys(new_names):
            best = min((fit for fit in new_fits.values() if fit.unknown == name), key=_quality_rank)
            # From a scan that holds nothing, the other observations must find it among them.
            if best.assessment.valid.any():
                estimates[name] = best.estimate
    if len(fits) == len(problem.observations):
        estimates = {fit.unknown: fit.estimate for fit in fits.values()} | estimates
    return fits, estimates


def _next_round(problem: JointProblem, done: Collection[int], known: Collection[str]) -> list[int]:
    """Return the indices of the measurements to fit next, each for one unknown.

    ``done`` holds the indices of those already fitted, and ``known`` the names of the unknown
    materials already solved for. A remaining measurement qualifies if it has at most one unsolved
    material, and that is not in its reference stack. Of these, the ones with the fewest unknowns,
    solved or not, are returned.
    """
    unknown_counts = {}
    for number, names in enumerate(problem.unknowns_seen):
        missing = set(names) - set(known)
        in_reference = missing.intersection(_unknowns_in_reference(problem, number))
        if number not in done and len(missing) <= 1 and not in_reference:
            unknown_counts[number] = len(names)
    fewest = min(unknown_counts.values(), default=0)
    return [number for number, count in unknown_counts.items() if count == fewest]


def _fit_alone(
    problem: JointProblem, number: int, estimates: Estimates, *, match_echoes: bool = True
) -> SingleFit:
    """Fit observation ``number`` for one unknown, with the others at ``estimates``.

    The unknown without an estimate is the one fitted. If all have one, the preference is for one
    that is not in the reference, then for a sheet over an index, and then for the last to have been
    estimated. If its fit is refused, the next is tried. ``match_echoes`` allows the modelled echoes
    to be adjusted to the measured ones.
    """
    estimated, in_reference = list(estimates), _unknowns_in_reference(problem, number)
    in_sample = unknown_names(problem.observations[number].stack)
    names = [name for name in problem.unknowns_seen[number] if name in in_sample]

    def preference(name: str) -> tuple[bool, bool, int]:
        return name in in_reference, name not in problem.sheets, -estimated.index(name)

    missing = [name for name in names if name not in estimates]
    *first_choices, last_choice = missing or sorted(names, key=preference)
    for name in first_choices:
        try:
            return _fit_for(problem, number, [name], estimates, match_echoes=match_echoes)
        except InputError:
            continue  # a buried unknown may be out of this scan's reach, and another within it
    return _fit_for(problem, number, [last_choice], estimates, match_echoes=match_echoes)


def fit_near_estimates(problem: JointProblem, number: int, estimates: Estimates) -> SingleFit:
    """Fit observation ``number`` alone, and return the solution nearest ``estimates``.

    One unknown is fitted, and the others are fixed. ``estimates`` are the unknowns' values from a
    joint fit, and already contain any ripple from mismatched echoes. So the echoes' sizes and
    delays are not corrected here.
    """
    fit = _fit_alone(problem, number, estimates, match_echoes=False)
    start = fit.variable.remixed(estimates[fit.unknown], problem.mixing(fit.unknown, number))
    return attrs.evolve(fit, root=descend(fit.prepared.problem, start[None])[0])


def fit_as_one_material(problem: JointProblem, number: int, estimates: Estimates) -> SingleFit:
    """Fit observation ``number`` roughly, treating several unknowns as one material.

    Those are the unknown indices that have no value in ``estimates``, or all of them if every
    unknown has one. The rest are fixed at their estimates. Conducting sheets without an estimate
    are left out, unless there is nothing else to fit.
    """
    in_sample = unknown_names(problem.observations[number].stack)
    names = [name for name in in_sample if name in problem.unknowns_seen[number]]
    missing = [name for name in names if name not in estimates] or names
    free_names = [name for name in missing if name not in problem.sheets] or missing[:1]
    return _fit_for(problem, number, free_names, estimates, match_echoes=False)


def _unknowns_in_reference(problem: JointProblem, number: int) -> list[str]:
    """Return the names of the unknowns in the ``number``-th observation's reference stack."""
    reference = problem.observations[number].reference
    return unknown_names(reference) if reference else []


def _quality_rank(fit: SingleFit) -> tuple[float, float]:
    """Return a key that sorts fits by most valid points, then by least median error."""
    valid = fit.assessment.valid
    error = fit.assessment.total.rms[valid]
    return -float(valid.sum()), float(np.median(error)) if error.size else np.inf
