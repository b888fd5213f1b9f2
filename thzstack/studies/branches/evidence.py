"""Which branch is the physical one, and on what grounds."""

from collections import Counter

import numpy as np

from thzstack.checks.subjects import Assessment
from thzstack.echoes.cuts import cut_alike
from thzstack.geometry.base import angle_of
from thzstack.optics.fresnel import normal_index
from thzstack.preparation.branch_choice import MIN_CURVE_POINTS, compare_branches, row_problem
from thzstack.preparation.stages import PreparedScan
from thzstack.results.branches import Evidence, Finding
from thzstack.roots.descent import descend
from thzstack.roots.problem import on_branch
from thzstack.roots.quality import RootQuality
from thzstack.traces.sweep import Sweep
from thzstack.traces.sweep_phase import SweepPhase

# A test names a branch only if its phase over 2π comes this near to an integer.
_NAMES_BRANCH_WITHIN = 0.3
# The orders m that are weighed against one another.
_TESTED_ORDERS = range(-3, 4)
# So many tests of the phase must decide, since any one alone can mislead.
_MIN_SUPPORT = 2
# A root counts as passive with less gain than this, in the problem's scale.
_MAX_PASSIVE_GAIN = 0.05
# A branch counts as passive if over this fraction of its roots are.
_PASSIVE_FRACTION = 0.8
# Softens the weights of the line through the phase, so that the spectrum's ends count too.
_WEIGHT_POWER = 0.25
# Halfway between two branches: the intercept that stands for too few points to fit.
_UNDECIDED_CYCLES = 0.5


def weigh_evidence(prepared: PreparedScan, solution: Assessment) -> Evidence:
    """Return which 2π branch of the phase is physical, with each test's finding.

    The tests use the pulse delay, the phase at zero frequency, causality, passivity and a causal
    model of the whole spectrum. ``solution`` is the extracted index on branch 0, the one chosen by
    default. The physical branch is None if the tests do not decide. The result also holds any
    caveat, and the causal model's reduced χ² on each branch.
    """
    if not prepared.model.branch_distance:
        return Evidence(0, (), "The pulse does not cross the unknown, so there is no other.")
    if not solution.trusted.any():
        return Evidence(None, (), "No frequency in the band has a root above the noise.")
    of_phase = _phase_findings(prepared, solution)
    passivity = _passivity_finding(prepared, solution)
    whole_curve, misfits = _causal_model_finding(prepared)
    findings = (*of_phase, passivity, whole_curve)
    caveat = str(solution.misreading() or "")
    if caveat:
        return Evidence(None, findings, caveat, misfits)
    # The model uses all that the tests of the phase do, so where it decides, it alone is heard.
    votes = Counter(order for finding in of_phase for order in finding.allows or ())
    ranked = [order for order, count in votes.items() if count >= _MIN_SUPPORT]
    hidden = prepared.stacks.through_unknown and prepared.phase.undecided[0]
    allowed = whole_curve.allows or (() if hidden else tuple(ranked))
    physical = next(
        (order for order in allowed if order in (passivity.allows or _TESTED_ORDERS)), None
    )
    limit = prepared.phase.sure_below[0]
    unsure = prepared.problem.clear[0] & (prepared.frequency > limit)
    if prepared.stacks.through_unknown and unsure.any() and physical is not None:
        caveat = f"Above {limit:.3g} THz the evidence does not decide."
    return Evidence(physical, findings, caveat, misfits)


def _causal_model_finding(prepared: PreparedScan) -> tuple[Finding, dict[int, float]]:
    """Test which 2π branch a causal dispersion model of the spectrum fits best.

    Returns the test's verdict, and a dict of the model's reduced χ² by the number of 2π added to
    the phase. The test decides nothing, and the dict is empty, for a reflection, a pulse split by a
    crystal, or a spectrum with too few frequencies above the noise.
    """
    test, stacks = "causal model", prepared.stacks
    if not stacks.through_unknown:
        detail = "the phase of a reflection, or of a split pulse, does not give the branch"
        return Finding(test, None, detail), {}
    if isinstance(prepared.phase, SweepPhase):
        is_decided = prepared.phase.misfits and not prepared.phase.undecided[0]
        return _finding_of_misfits(test, 0 if is_decided else None, prepared.phase.misfits)
    assert not isinstance(prepared.pair, Sweep)
    problem = row_problem(
        lambda _, frequency, __: prepared.at(frequency).problem,
        prepared.pair,
        stacks,
        prepared.phase,
        0,
    )
    too_little = Finding(test, None, "too little of the spectrum is clear of the noise")
    if problem is None:
        return too_little, {}
    sure = problem.frequency <= prepared.phase.sure_below[0]
    if sure.sum() < MIN_CURVE_POINTS:
        return too_little, {}
    comparison = compare_branches(problem.select(sure), np.array(_TESTED_ORDERS, float))
    misfits = {int(order): misfit for order, misfit in comparison.misfits.items()}
    return _finding_of_misfits(test, comparison.best, misfits)


def _finding_of_misfits(
    test: str, best: float | None, misfits: dict[int, float]
) -> tuple[Finding, dict[int, float]]:
    """Return a test's verdict for the branch ``best``, with each branch's reduced χ² as grounds."""
    listed = ", ".join(
        f"{misfit:.3g} at {order}" for order, misfit in misfits.items() if np.isfinite(misfit)
    )
    allows = None if best is None else (int(best),)
    return Finding(test, allows, f"its reduced chi-squared by m is {listed or 'infinite'}"), misfits


def _finding_from_cycles(test: str, cycles: float, observation: str) -> Finding:
    """Return which 2π branch of the phase a test favours, with a phrase to report it.

    ``test`` is the test's name. ``cycles`` is the phase, in units of 2π, that it finds on the
    branch m = 0 and that should be zero. The favoured branch is m = −round(cycles), or none if
    ``cycles`` is far from a whole number. ``observation`` says in words what was found on that
    branch.
    """
    order = -round(cycles)
    allows = (order,) if abs(cycles + order) < _NAMES_BRANCH_WITHIN else None
    return Finding(test, allows, f"on m = 0, {observation}")


def _intercept_phrase(cycles: float) -> str:
    """Return words on how far a phase lies from zero at zero frequency, given in units of 2π."""
    return f"extrapolates to {abs(cycles):.2f} turns from zero at 0 THz"


def _phase_findings(prepared: PreparedScan, solution: Assessment) -> list[Finding]:
    """Return the verdicts of three tests of which 2π branch of the phase is physical.

    ``solution`` is the index extracted on the default branch. The tests compare its phase with the
    pulse's delay, with zero at zero frequency, and with the minimum phase that causality gives. The
    last decides nothing for a reflection, or for a pulse split by a crystal.
    """
    good, model = solution.trusted[0], prepared.model
    frequency, spacing = prepared.frequency[good], prepared.problem.spacing[good]
    transverse = model.optics[0].transverse(angle_of(prepared.stacks.geometry))[good]
    cycles = normal_index(solution.root[0, good], transverse).real / spacing
    weight = np.abs(model.spectra.sample.spectrum[0, good]) ** 2
    if prepared.stacks.through_unknown:
        delay_index = prepared.stacks.path.group_index(prepared.pair.delay)
        intercept = float(prepared.phase.intercept[0])
        if isinstance(prepared.pair, Sweep):
            causal = Finding("causality", None, "the minimum phase takes a pulse's whole band")
        else:
            excess = prepared.phase.causal_intercept(prepared.pair, cut_alike)
            of_excess = f"the phase less the minimum phase {_intercept_phrase(excess)}"
            causal = _finding_from_cycles("causality", excess, of_excess)
    else:
        assert prepared.constant_index is not None
        delay_index = prepared.constant_index.real[0]
        intercept = _UNDECIDED_CYCLES
        if good.sum() > 2:
            line = np.polynomial.Polynomial.fit(frequency, cycles, 1, w=weight**_WEIGHT_POWER)
            intercept = float(line(0))
        detail = "a reflection or a split pulse need not have the minimum phase"
        causal = Finding("causality", None, detail)
    delay_cycles = normal_index(delay_index.astype(complex), transverse).real / spacing
    lag = float(np.average(cycles - delay_cycles, weights=weight))
    of_delay = (
        f"the pulse's delay gives n = {delay_index[0]:.4g}, and the fit differs from that by "
        f"{abs(lag):.2f} of the distance between branches"
    )
    of_intercept = f"the phase {_intercept_phrase(intercept)}"
    return [
        _finding_from_cycles("delay", lag, of_delay),
        _finding_from_cycles("phase intercept", intercept, of_intercept),
        causal,
    ]


def _passivity_finding(prepared: PreparedScan, solution: Assessment) -> Finding:
    """Test which 2π branches of the phase give an index without gain or negative n.

    The branches are those up to three either side of ``solution``, the extracted index on branch 0.
    The finding lists the ones that are passive at most frequencies. It makes no choice if all or
    none of them are.
    """
    allowed, good = [], solution.trusted[0]
    for order in _TESTED_ORDERS:
        problem = on_branch(prepared.problem, order, solution.root).select(0).select(good)
        quality = RootQuality.of(problem, descend(problem, problem.seed))
        if np.mean(quality.is_root & (quality.gain < _MAX_PASSIVE_GAIN)) > _PASSIVE_FRACTION:
            allowed.append(order)
    if len(allowed) in (0, len(_TESTED_ORDERS)):
        state = "are passive" if allowed else "show gain"
        return Finding("passivity", None, f"all of the nearest branches {state}")
    detail = (
        f"the others from {_TESTED_ORDERS[0]} to {_TESTED_ORDERS[-1]} need gain or a negative n"
    )
    return Finding("passivity", tuple(allowed), detail)
