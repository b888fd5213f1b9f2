"""Which points of a joint fit are valid, and its warnings and notes."""

import functools
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats, true_runs
from thzstack.checks.fit_checks import (
    DRIFT_GAIN,
    LEAST_UNSURE,
    of_gain,
    of_jumps,
    of_unsolved,
)
from thzstack.checks.instrument_checks import MOST_ASSUMED
from thzstack.checks.material import is_passive
from thzstack.checks.raggedness import jumps_between
from thzstack.checks.report import diagnose
from thzstack.checks.rows import spoken_range
from thzstack.inversion.joint.errors import RootErrors
from thzstack.inversion.joint.link import Link
from thzstack.inversion.joint.plan import Plan, quoted
from thzstack.inversion.joint.search import gain_of
from thzstack.inversion.joint.seeds import Solved, State
from thzstack.inversion.joint.uncertainties import is_checked
from thzstack.regression.agreement import MOST_MISFIT, Agreement, observations_of, residual_share
from thzstack.regression.joint_trial import JointTrial
from thzstack.results.joint import CommonValue
from thzstack.roots.quality import CLEAR_GAIN
from thzstack.traces.measurement import warnings_of
from thzstack.traces.noise import NOISE_MARGIN
from thzstack.warning import WarningText, code_of, passed_on

# What a single fit says of its roots, the joint fit says of its own.
_JUDGED_JOINTLY = {
    *("assumed-doubt", "branch-in-doubt", "branch-jump", "gain"),
    *("no-root", "nothing-valid", "turns-undecided", "weak-ray"),
}
_OF_ECHOES = {"echo-mismatch", "ripple"}
_ASSUMED = ("delay", "gain", "beam", "material")
# With no measurement to spare, a root's residual is less than this share of the noise.
_EXACT = 0.1
# A layer under this share of its stated thickness has vanished, as a gap may.
_VANISHED = 0.05
_LEAST_NOTED = 1e-4  # of the samples' effect; a smaller residual is the model's own


@attrs.frozen(eq=False)
class Review:
    """The flags are (frequencies, unknowns)."""

    solved: Solved
    found: JointTrial
    verdict: Agreement
    errors: RootErrors

    @property
    def state(self) -> State:
        return self.found.state

    def _parts(self, std: Floats) -> tuple[Floats, Floats]:
        count = 2 * len(self.state.plan.names)
        return std[:, 0:count:2], std[:, 1:count:2]

    @functools.cached_property
    def unsolved(self) -> Flags:
        state = self.state
        missed = (np.abs(state.residual) > _EXACT) & (state.spare == 0)[:, None]
        return np.asarray(missed @ _holds(state) & state.seen)

    @functools.cached_property
    def trusted(self) -> Flags:
        state = self.state
        known = np.hypot(*self._parts(self.errors.std(stated=True))) < 1 + np.abs(state.roots)
        misread = np.array([_is_misread(link, self.verdict) for link in state.links])
        return np.asarray(
            known & ~self.unsolved & ~self.solved.branches.undecided & ~(misread @ _holds(state))
        )

    @functools.cached_property
    def valid(self) -> Flags:
        state, n_std = self.state, self._parts(self.errors.std(stated=True))[0]
        roots, least = state.roots, np.where(state.equations.is_sheet, -np.inf, 0)
        physical = is_passive(roots, least, n_std, self._parts(self.errors.std())[1])
        passive = gain_of(state.equations, roots, state.linear.std) < CLEAR_GAIN
        return np.asarray(self.trusted & physical & passive)

    def root_warnings(self) -> Iterator[WarningText]:
        for place, name in enumerate(self.state.plan.names):
            found = [*self._of_roots(place), *self._of_loss_and_drift(place)]
            if not (self.valid[:, place].any() or found):
                text = (
                    "No point is valid: the measurements say too little of it, or too nearly the "
                    "same. Add one that differs in thickness, angle or polarization, or check the "
                    "band."
                )
                found.append(WarningText(text, "nothing-valid"))
            yield from (passed_on(f"Unknown {name!r}: ", text) for text in found)

    def _of_roots(self, place: int) -> Iterator[WarningText]:
        state, unsolved = self.state, self.unsolved[:, place]
        frequency, name, seen = state.plan.frequency, state.plan.names[place], state.seen[:, place]
        undecided = self.solved.branches.undecided[:, place] & seen
        if undecided.sum() >= min(LEAST_UNSURE, max(seen.sum(), 1)):
            yield WarningText(
                f"At {spoken_range(frequency, undecided)} no measurement is sure of its phase's "
                "multiple of 2π, and together they do not settle it, so those points are not "
                "valid. Add a thinner sample.",
                "turns-undecided",
            )
        yield from of_unsolved(frequency, unsolved[None], seen[None]).values()
        if not any(x.tells_branch and name in x.names for x in state.links):
            root, std, spacing = state.roots, state.linear.std, state.equations.spacing
            jumps = jumps_between(root.T, std.T, spacing.T, self.valid.T)
            yield from of_jumps(frequency, jumps[[place]]).values()

    def _of_loss_and_drift(self, place: int) -> Iterator[WarningText]:
        state, valid, trusted = self.state, self.valid[:, place], self.trusted[:, place]
        root, own = state.roots[:, place], slice(2 * place, 2 * place + 2)
        size = np.minimum(state.equations.scale(state.roots)[:, place], np.abs(root))
        allowed = np.maximum(NOISE_MARGIN * self.errors.std()[:, own][:, 1], DRIFT_GAIN * size)
        negative = trusted & (-root.imag > allowed)
        yield from of_gain(state.plan.frequency, negative[None], trusted[None], "Its loss").values()
        assumed = sum(self.errors.std(x, stated=False)[valid, own] ** 2 for x in _ASSUMED)
        shares = np.sqrt(np.sum(assumed, axis=1)) / np.abs(root[valid])
        if valid.any() and (share := np.median(shares)) > MOST_ASSUMED:
            yield WarningText(
                "The usual uncertainties in drift, beam and named materials would move it by "
                f"{share:.0%}. That is in the total error, and not in n_std. Record repeats that "
                "alternate between reference and sample, or state what your Instrument does.",
                "assumed-doubt",
            )

    def of_singles(self, excused: Flags) -> tuple[list[WarningText], list[str]]:
        """The warnings and notes of each single fit that still hold."""
        state, warnings, notes = self.state, [], []
        checked, has_fitted = is_checked(state), bool(self.found.parameters.fitted.size)
        superseded = has_fitted or self.verdict.disagree
        for link, x in zip(state.links, state.plan.observations, strict=True):
            dropped = _JUDGED_JOINTLY | ({"second-solution"} if checked[link.number] else set())
            if excused[link.number] or (checked[link.number] and superseded):
                dropped |= _OF_ECHOES
            own: Sequence[str] = warnings_of(x.scan)
            # A fault elsewhere reaches a single fit through what it holds.
            alone = len(link.names) == 1 or not link.used.any()
            if link.single.sound and (alone or not self.verdict.disagree):
                own, remarks = diagnose(x.scan, link.prepared, link.single.found)
                if not has_fitted:
                    notes += [f"{x.name}: {text}" for text in remarks]
            warnings += [
                passed_on(f"{x.name}: ", text) for text in own if code_of(text) not in dropped
            ]
        return warnings, notes

    def of_branches(self) -> tuple[list[WarningText], list[str]]:
        state, branches, warnings, notes = self.state, self.solved.branches, [], []
        for link, x in zip(state.links, state.plan.observations, strict=True):
            added = branches.added[:, link.number] * link.used * ~branches.undecided.all(axis=1)
            if not added.any():
                continue
            where = spoken_range(state.plan.frequency, added != 0)
            text = f"{x.name}: its phase was moved by 2πm at {where}, to agree with the rest."
            runs = true_runs((added != 0) & link.sure)
            if (np.diff(runs) >= LEAST_UNSURE).any():
                remedy = " Alone it seemed sure of another branch, so check the thicknesses."
                warnings.append(WarningText(text + remedy, "branch-in-doubt"))
            else:
                notes.append(text)
        return warnings, notes


def _holds(state: State) -> Flags:
    """Which unknowns each observation sees."""
    return np.array([[name in link.names for name in state.plan.names] for link in state.links])


def _is_misread(link: Link, verdict: Agreement) -> bool:
    """Whether its files seem wrong, and yet it went into the fit with nothing to check it."""
    single = link.single
    unchecked = not verdict.fit.state.spare.any()
    return bool(single.sound and single.found.misread and link.used.any() and unchecked)


def of_agreement(plan: Plan, verdict: Agreement) -> tuple[list[WarningText], list[str]]:
    state = verdict.fit.state
    if not verdict.disagree:
        if not verdict.misfit > MOST_MISFIT or residual_share(state, state.residual) < _LEAST_NOTED:
            return [], []
        by = _difference(verdict)
        return [], [f"The measurements differ by {by}; the total errors allow for it."]
    names = [plan.observations[number].name for number in verdict.suspects]
    if len(names) == 1:
        who = f"{names[0]} disagrees with the other measurements"
    elif names:
        who = f"The measurements disagree, and the fault may lie in any of {quoted(names)}"
    else:
        who = "The measurements disagree"
    text = f"{who}, so the result may be off as a whole. {_cause(plan, verdict)}"
    return [WarningText(text, "observations-disagree")], []


def _cause(plan: Plan, verdict: Agreement) -> str:
    options = []
    for fit in verdict.mended:
        item = fit.parameters.items[-1]
        where = quoted(plan.observations[number].name for number in observations_of(item))
        options.append(
            f"{item.name} in {where} were {fit.values[-1]:.4g} um thick and not {item.value:g}"
        )
    if options:
        return (
            f"They would agree if {', or if '.join(options)}. Check that, give the layer a "
            "thickness_std, or let it vary with thicknesses."
        )
    if verdict.pulled:
        item, pull = verdict.pulled
        return (
            f"Even to come close, {item.name} would have to be {abs(pull):.1f} standard deviations "
            "from what is stated. Check the stacks, state a larger uncertainty, or fit the drift."
        )
    return (
        f"They differ by {_difference(verdict)}. Check each stack and geometry, and that unknowns "
        "of one name are the same material."
    )


def _difference(verdict: Agreement) -> str:
    share = 100 * residual_share(verdict.fit.state, verdict.fit.state.residual)
    return f"{float(f'{share:.2g}'):g} %, which is {np.sqrt(verdict.misfit):.1f} times their noise"


def of_values(
    found: JointTrial, values: Sequence[CommonValue], unfixed: Flags
) -> tuple[list[WarningText], list[str]]:
    warnings, notes = [], []
    gauged = {
        x.name
        for experiment in found.projection.experiments
        for _, x in experiment.layers()
        if x.thickness_std
    }
    # A thickness that rests on its gauge is as well known as the user said.
    if vague := [
        x.name for x, own in zip(values, unfixed, strict=True) if own and x.name not in gauged
    ]:
        why = (
            "Add a measurement that differs, or fix one of them."
            if found.state.spare.any()
            else "That takes more measurements than unknowns. For one layer, try find_thickness."
        )
        text = (
            f"The data cannot fix {quoted(vague)}, so each rests largely on what was stated, "
            f"and the errors hold its uncertainty. {why}"
        )
        warnings.append(WarningText(text, "parameter-undetermined"))
    for item, own in zip(found.parameters, (x for x in values if x.unit == "um"), strict=False):
        thickness, gauge = own.value, item.std * (own.name in gauged)
        if gauge and abs(thickness - item.value) > NOISE_MARGIN * np.hypot(gauge, own.total_error):
            text = (
                f"Layer {own.name!r} comes out {thickness:.5g} um thick, though it is stated as "
                f"{item.value:g} ± {gauge:g} um, and the fit is torn between the two. "
                "Measure it again, or leave out its thickness_std."
            )
            warnings.append(WarningText(text, "gauge-differs"))
        elif thickness < _VANISHED * item.value:
            notes.append(f"Layer {own.name!r} came out with no thickness to speak of.")
        elif np.isclose(thickness, (item.low, item.high)).any():
            text = (
                f"Layer {own.name!r} ended on the edge of its range, at {thickness:.4g} "
                "um, where the errors do not hold. State a thickness nearer to that."
            )
            warnings.append(WarningText(text, "parameter-on-bound"))
    if not found.settled:
        text = "The thicknesses and drifts did not settle. State closer values, or free fewer."
        warnings.append(WarningText(text, "not-converged"))
    return warnings, notes
