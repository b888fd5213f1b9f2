"""One observation's model as a function of all its unknowns."""

import functools
from collections.abc import Mapping
from typing import cast

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats
from thzstack.echoes.forward import ForwardModel, build_model
from thzstack.echoes.stack_pair import StackPair
from thzstack.experiment.changes import Changes
from thzstack.inversion.joint.problem import JointProblem
from thzstack.inversion.joint.single_fits import Estimates, SingleFit
from thzstack.optics.transfer import TransferFunction
from thzstack.preparation.stages import PreparedScan
from thzstack.preparation.trial_model import TrialModel
from thzstack.roots.problem import measured_phase, phase_tells_branch
from thzstack.sample.materials import group_index
from thzstack.sample.unknowns import thickness_of
from thzstack.traces.phase import AMBIGUOUS_INTERCEPT
from thzstack.uncertainty.scatter import scatter_beyond_noise

# A root whose k exceeds this fraction of its n is a conductor's, whose echoes have no delay.
_CONDUCTOR_LOSS = 0.5


@attrs.frozen(eq=False)
class ObservationEquation:
    """The equation that the ``number``-th observation gives a joint fit.

    Attributes
    ----------
    names
        The unknowns that its pulse meets.
    single_fit
        Its fit by itself, which gave it its cuts, its noise and its matched echoes.
    model
        TF_mod as a function of those unknowns.
    target, used
        ln TF_exp at each frequency, and where that counts.
    is_matched
        Whether the model keeps the factors that matched its echoes.
    """

    number: int
    names: tuple[str, ...]
    single_fit: SingleFit
    model: TrialModel
    target: Complexes
    used: Flags
    is_matched: bool = True

    @classmethod
    def of(
        cls, problem: JointProblem, number: int, single_fit: SingleFit, estimates: Estimates
    ) -> "ObservationEquation":
        """Return the equation TF_mod = TF_exp of the ``number``-th observation of a joint fit.

        ``single_fit`` is that observation's fit by itself. ``estimates`` has the unknowns' indices
        by name, which time their echoes.
        """
        prepared, names = single_fit.prepared, problem.unknowns_seen[number]
        with np.errstate(all="ignore"):
            log_size = np.log(np.abs(prepared.problem.transfer))
            target = (log_size + 1j * measured_phase(prepared.problem))[0]
        used = _usable_points(single_fit, len(names)) & np.isfinite(target)
        group_indices = dict.fromkeys(names, np.ones(1))
        group_indices |= _group_indices(prepared, {name: estimates[name] for name in names}, used)
        group_indices[single_fit.unknown] = prepared.window.group_index
        stacks = problem.stacks(number)
        model = TrialModel(stacks, _timed_model(prepared.model, stacks, group_indices))
        return cls(number, names, single_fit, model, np.where(used, target, 0), used)

    @property
    def prepared(self) -> PreparedScan:
        """The measurement's cuts, phase and noise, as prepared for its fit by itself."""
        return self.single_fit.prepared

    @property
    def stacks(self) -> StackPair:
        """The sample and reference stacks that the model was built from."""
        return self.model.forward.stacks

    @functools.cached_property
    def transfer(self) -> TransferFunction:
        """TF_mod, with all changes to its stated inputs, as arrays over frequency alone."""
        shape = (1, self.prepared.frequency.size)
        return self.model.transfer.mapped(lambda array: np.broadcast_to(array, shape)[0])

    @property
    def tells_branch(self) -> bool:
        """Whether the measured phase fixes the branch: the multiple of 2π in the model."""
        return phase_tells_branch(self.prepared.problem) and not self.stacks.splits_pulse

    @property
    def phase_is_followed(self) -> Flags:
        """Marks the frequencies up to which the phase was unwrapped without a gap."""
        return np.asarray(self.prepared.phase.known_at(self.prepared.frequency)[0])

    @property
    def sure_of_branch(self) -> Flags:
        """Marks the frequencies at which this measurement alone is sure of its branch."""
        phase = self.prepared.phase
        is_ambiguous = phase.undecided[0] or abs(phase.intercept[0]) > AMBIGUOUS_INTERCEPT
        return self.phase_is_followed & (not is_ambiguous)

    @functools.cached_property
    def scatter(self) -> dict[str, Floats]:
        """The variances of ln TF beyond the noise, such as from a lost tail, by their sources."""
        root, tail = self.single_fit.root[None], self.single_fit.assessment.tail
        with np.errstate(all="ignore"):
            return scatter_beyond_noise(self.prepared, root, tail, is_matched=self.is_matched)

    def distance(self, name: str) -> float:
        """Return the path in um through an unknown, whose phase sets its branches apart."""
        passes = 1 if self.model.forward.passes_through else 2
        return passes * max(thickness_of(stack, name) for stack in self.stacks.both)

    def with_changes(self, changes: Changes) -> "ObservationEquation":
        """Return the equation with these changes to its stated inputs, such as a thickness."""
        model = self.model.with_changes(changes)
        return self if model is self.model else attrs.evolve(self, model=model)

    def counted_from(self, stated: StackPair, changes: Changes) -> "ObservationEquation":
        """Return the same equation, with its inputs counted from other ``stated`` stacks.

        ``changes`` must lead from those stacks to the ones that the model has. It is not built
        again.
        """
        return attrs.evolve(self, model=TrialModel(stated, self.model.forward, changes))

    def timed(self, roots: Estimates, good: Flags) -> "ObservationEquation":
        """Return the equation with its echoes timed by the group indices of ``roots``.

        ``roots`` has each unknown's complex index by name, and only ``good`` frequencies count. The
        timing decides how much of each echo the scan recorded.
        """
        forward = self.model.forward
        group_indices = dict(cast(Mapping[str, Floats], forward.window.group_index))
        of_equation = {name: roots[name] for name in self.names}
        group_indices |= _group_indices(self.prepared, of_equation, good & self.used)
        forward = _timed_model(forward, forward.stacks, group_indices)
        return attrs.evolve(self, model=attrs.evolve(self.model, forward=forward))

    def unmatched(self) -> "ObservationEquation":
        """Return the equation without the fitted corrections to its echoes' size and delay."""
        tags = self.model.forward.distortion.round_trips
        factors = dict.fromkeys(tags, np.ones(self.target.shape, complex))
        model = self.model.with_echo_factors(factors) if factors else self.model
        return attrs.evolve(self, model=model, is_matched=False)


def _usable_points(single_fit: SingleFit, unknown_count: int) -> Flags:
    """Mark the frequencies at which an observation may count: none if it cannot be believed."""
    prepared = single_fit.prepared
    usable = prepared.problem.clear[0] & (prepared.frequency >= prepared.inspection.lowest_good[0])
    if phase_tells_branch(prepared.problem):
        usable &= ~prepared.phase.blind_at(prepared.frequency)[0]
    misreading = single_fit.assessment.misreading() if single_fit.is_reliable else None
    # With other unknowns held at estimates, a pulse may seem too early through their fault.
    is_misread = misreading and (unknown_count == 1 or misreading.code != "time-reversed")
    keeps_stray_beam = prepared.bypass.fraction[0] and not prepared.bypass.removed[0]
    return np.asarray(usable & (not (is_misread or keeps_stray_beam)))


def _group_indices(prepared: PreparedScan, roots: Estimates, good: Flags) -> dict[str, Floats]:
    """Return the unknowns' group indices by name, from their complex indices ``roots``.

    Only ``good`` frequencies count. A conductor is left out, as is any group index that is not
    positive.
    """
    weight = np.abs(prepared.spectra.sample.spectrum[0]) * good
    indices = {}
    for name, root in roots.items():
        root = np.nan_to_num(root)
        index = group_index(prepared.frequency, root.real[None], weight)
        conducting_weight = weight @ (root.imag > _CONDUCTOR_LOSS * root.real)
        if index[0] > 0 and conducting_weight < weight.sum() / 2:
            indices[name] = index
    return indices


def _timed_model(
    like: ForwardModel, stacks: StackPair, group_indices: Mapping[str, Floats]
) -> ForwardModel:
    """Return a model like ``like``, but of these stacks and with its echoes timed anew.

    ``group_indices`` has each unknown's by name. The traces are cut at the same times.
    """
    window = attrs.evolve(like.window, group_index=cast(Floats, group_indices))
    return build_model(stacks, like.echoes, window, like.spectra, like.distortion, like.chains)
