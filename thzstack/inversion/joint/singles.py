"""Each observation fitted alone, for one of its unknowns with the others held.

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
from thzstack.inversion.joint.plan import Plan
from thzstack.preparation.stages import PreparedScan, prepare_scan
from thzstack.results.base import conductance_of
from thzstack.roots.descent import descend
from thzstack.roots.newton import NewtonFitter, solve_rows
from thzstack.sample.materials import Constant, Material, Tabulated, Unknown
from thzstack.sample.multilayer import filled, unknown_names
from thzstack.sample.stack import Stack
from thzstack.sample.unknowns import with_unknowns

#: The root of each unknown at the plan's frequencies.
Estimates = Mapping[str, Complexes]
# Stands for an unknown of which nothing is known yet: most dielectrics lie near it.
_ANY_INDEX = 2.0
_LEAST_N = 1e-3  # a material's n must be above zero, even where a root's is not


@attrs.frozen(eq=False)
class Single:
    """The fit of one observation for the unknown ``lead``."""

    lead: str
    prepared: PreparedScan
    root: Complexes
    #: Whether what was held is as good as known, so that checks of the roots mean something.
    sound: bool

    @functools.cached_property
    def assessment(self) -> Assessment:
        return assess(self.prepared, self.prepared.problem, self.root[None])

    @property
    def estimate(self) -> Complexes:
        return bridged(self.prepared.frequency, self.root, self.assessment.valid[0])


def bridged(frequency: Floats, root: Complexes, good: Flags) -> Complexes:
    """The root, with straight lines across the points that are not good."""
    good = good if good.any() else np.isfinite(root)
    if not good.any():
        return np.full(root.shape, _ANY_INDEX, complex)
    return np.asarray(np.interp(frequency, frequency[good], root[good]), complex)


def held_stacks(
    plan: Plan, number: int, leads: Sequence[str], estimates: Estimates
) -> tuple[Stack, Stack]:
    """The sample, with ``leads`` as its one unknown and the rest held; and the reference."""

    def value(unknown: Unknown) -> Material | complex:
        root = estimates.get(unknown.name)
        if unknown.name in plan.sheets:
            middle = 0j if root is None else complex(conductance_of(root).mean())
            return complex(max(middle.real, 0), middle.imag)
        if root is None:
            return Constant(_ANY_INDEX)
        n = np.maximum(root.real, _LEAST_N)
        if root.size == 1:
            return Constant(complex(n[0], max(root.imag[0], 0)))
        # Flat out to the band's end, which may lie past the last step.
        end = plan.frequency[-1] + (plan.settings.step or 0.0)
        return Tabulated(
            np.r_[plan.frequency, end], np.r_[n, n[-1]], np.r_[root.imag, root.imag[-1]]
        )

    def held(unknown: Unknown) -> Unknown | Material | complex:
        return attrs.evolve(unknown, name=leads[0]) if unknown.name in leads else value(unknown)

    observation = plan.observations[number]
    reference = observation.reference or filled(observation.stack)
    return with_unknowns(observation.stack, held), with_unknowns(reference, value)


def single_fit(
    plan: Plan, number: int, leads: Sequence[str], estimates: Estimates, *, matching: bool
) -> Single:
    """Several ``leads`` are taken for one material."""
    observation, lead = plan.observations[number], leads[0]
    others = set(plan.holds[number]) - {lead}
    # A stack holds no sheet that varies with frequency, and a reference no unknown.
    sound = others <= estimates.keys() - plan.sheets and lead not in _in_reference(plan, number)
    stack, reference = held_stacks(plan, number, leads, estimates)
    settings = attrs.evolve(
        plan.settings,
        geometry=observation.geometry,
        instrument=observation.instrument,
        reference=None if reference == filled(stack) else reference,
        match_echoes=plan.settings.match_echoes and matching and sound,
    )
    with located(observation.name):
        prepared = prepare_scan(observation.scan, stack, settings)
    fitter = NewtonFitter(getattr(settings.fitter, "seed", 0))
    return Single(lead, prepared, solve_rows(fitter, prepared.problem)[0][0], sound)


def in_sequence(plan: Plan) -> tuple[dict[int, Single], dict[str, Complexes]]:
    """The fits that can be made one after another, as of a bare plate and then a coated one."""
    singles: dict[int, Single] = {}
    estimates: dict[str, Complexes] = {}
    while ready := [
        x for x in range(len(plan.holds)) if x not in singles and _is_ready(plan, x, estimates)
    ]:
        fewest = min(len(plan.holds[number]) for number in ready)
        # Those of one round all rest on the same estimates, so that their order does not matter.
        new = {x: held_fit(plan, x, estimates) for x in ready if len(plan.holds[x]) == fewest}
        singles |= new
        for name in dict.fromkeys(x.lead for x in new.values() if x.lead not in estimates):
            best = min((x for x in new.values() if x.lead == name), key=_rank)
            # From a scan that holds nothing, the other observations must find it among them.
            if best.assessment.valid.any():
                estimates[name] = best.estimate
    if len(singles) == len(plan.holds):
        estimates = {x.lead: x.estimate for x in singles.values()} | estimates
    return singles, estimates


def held_fit(plan: Plan, number: int, estimates: Estimates, *, matching: bool = True) -> Single:
    """For the unknown that has no estimate, or else for the one that got its own last."""
    order, reference = list(estimates), _in_reference(plan, number)
    own = [x for x in plan.holds[number] if x in unknown_names(plan.observations[number].stack)]
    leads = [x for x in own if x not in order] or sorted(
        own, key=lambda x: (x in reference, x not in plan.sheets, -order.index(x))
    )
    for lead in leads[:-1]:
        try:
            return single_fit(plan, number, [lead], estimates, matching=matching)
        except InputError:
            continue  # a buried unknown may be out of this scan's reach, and another within it
    return single_fit(plan, number, leads[-1:], estimates, matching=matching)


def fit_beside(plan: Plan, number: int, estimates: Estimates) -> Single:
    """The single fit that lies nearest to estimates which were found together.

    Those have taken up any ripple between them, so the echoes are not matched.
    """
    single = held_fit(plan, number, estimates, matching=False)
    return attrs.evolve(
        single, root=descend(single.prepared.problem, estimates[single.lead][None])[0]
    )


def _in_reference(plan: Plan, number: int) -> list[str]:
    reference = plan.observations[number].reference
    return unknown_names(reference) if reference else []


def _is_ready(plan: Plan, number: int, known: Collection[str]) -> bool:
    lacking = [name for name in plan.holds[number] if name not in known]
    return len(lacking) <= 1 and not set(lacking) & set(_in_reference(plan, number))


def _rank(single: Single) -> tuple[float, float]:
    """The most valid points first, and then the least total error."""
    assessment = single.assessment
    error = assessment.total.rms[assessment.valid]
    return -float(assessment.valid.sum()), float(np.median(error)) if error.size else np.inf
