"""One observation's model as a function of all its unknowns."""

import functools
from collections.abc import Iterable, Mapping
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
from thzstack.preparation.gate_timing import CONDUCTOR_LOSS
from thzstack.preparation.stages import PreparedScan
from thzstack.preparation.trial_model import TrialModel
from thzstack.roots.problem import measured_phase, phase_tells_branch
from thzstack.sample.dilution import Mixing, Mixtures, mixtures_in
from thzstack.sample.materials import group_index
from thzstack.sample.unknowns import thickness_of
from thzstack.traces.phase import AMBIGUOUS_INTERCEPT
from thzstack.uncertainty.scatter import scatter_beyond_noise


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
        """Return the equation of the ``number``-th measurement in a joint fit.

        It sets the modelled transfer function equal to the measured one. ``single_fit`` is that
        measurement's fit by itself. ``estimates`` has the unknown materials' indices by name, from
        which the echoes' arrival times are computed.
        """
        prepared, names = single_fit.prepared, problem.unknowns_seen[number]
        with np.errstate(all="ignore"):
            log_size = np.log(np.abs(prepared.problem.transfer))
            target = (log_size + 1j * measured_phase(prepared.problem))[0]
        used = _usable_points(single_fit, len(names)) & np.isfinite(target)
        group_indices = dict.fromkeys(names, np.ones(1))
        stacks = problem.stacks(number)
        in_layers = _in_layers(stacks, problem.variables, prepared.frequency, estimates, names)
        group_indices |= _group_indices(prepared, in_layers, used)
        group_indices[single_fit.unknown] = prepared.window.group_index
        forward = _timed_model(prepared.model, stacks, group_indices)
        model = TrialModel(stacks, forward, variables=problem.variables)
        return cls(number, names, single_fit, model, np.where(used, target, 0), used)

    @property
    def prepared(self) -> PreparedScan:
        """The measurement's time windows, phase and noise, from its analysis by itself."""
        return self.single_fit.prepared

    @property
    def stacks(self) -> StackPair:
        """The sample and reference stacks that the model was built from."""
        return self.model.forward.stacks

    @functools.cached_property
    def transfer(self) -> TransferFunction:
        """The modelled transfer function, with all changes to the user's inputs applied.

        Its arrays have frequency as their only axis.
        """
        shape = (1, self.prepared.frequency.size)
        return self.model.transfer.mapped(lambda array: np.broadcast_to(array, shape)[0])

    @property
    def tells_branch(self) -> bool:
        """Whether the unwrapped measured phase fixes the index's 2π branch.

        It does in transmission, for example, unless the sample splits the pulse in two.
        """
        return phase_tells_branch(self.prepared.problem) and not self.stacks.splits_pulse

    @property
    def phase_is_followed(self) -> Flags:
        """True at each frequency where the measured phase is reliably unwrapped."""
        return np.asarray(self.prepared.phase.known_at(self.prepared.frequency)[0])

    @property
    def sure_of_branch(self) -> Flags:
        """Marks the frequencies where this measurement alone fixes its phase's 2π branch.

        There the phase was unwrapped without a gap. None is marked if the multiple of 2π is
        ambiguous for the phase as a whole, as when its extrapolation to 0 THz lies far from such a
        multiple.
        """
        phase = self.prepared.phase
        is_ambiguous = phase.undecided[0] or abs(phase.intercept[0]) > AMBIGUOUS_INTERCEPT
        return self.phase_is_followed & (not is_ambiguous)

    @functools.cached_property
    def scatter(self) -> dict[str, Floats]:
        """The variances of the log transfer function beyond the noise, by their source.

        One such source is the tail of a pulse that the end of the scan cuts off.
        """
        root, tail = self.single_fit.root[None], self.single_fit.assessment.tail
        with np.errstate(all="ignore"):
            return scatter_beyond_noise(self.prepared, root, tail, is_matched=self.is_matched)

    def distance(self, name: str) -> float:
        """Return the length in um of the beam's path through the unknown called ``name``.

        That is its thickness in transmission, and twice that in reflection. The length sets the
        spacing of the index's 2π branches.
        """
        passes = 1 if self.model.forward.passes_through else 2
        return passes * max(thickness_of(stack, name) for stack in self.stacks.both)

    def with_changes(self, changes: Changes) -> "ObservationEquation":
        """Return the equation with ``changes`` to the inputs that the user gave.

        An example of such an input is a layer's thickness.
        """
        model = self.model.with_changes(changes)
        return self if model is self.model else attrs.evolve(self, model=model)

    def counted_from(self, stated: StackPair, changes: Changes) -> "ObservationEquation":
        """Return the same equation, with its inputs expressed as changes to other stacks.

        ``stated`` are the stacks from which all changes are counted from now on. ``changes`` must
        turn them into the stacks that the model already has, since the model is not rebuilt.
        """
        return attrs.evolve(self, model=attrs.evolve(self.model, stated=stated, changes=changes))

    def timed(self, roots: Estimates, good: Flags) -> "ObservationEquation":
        """Return the equation with its echoes' arrival times computed from new indices.

        ``roots`` has each unknown material's complex index by name. Its group index is taken from
        the frequencies marked ``good`` that the fit uses. The arrival times decide how much of each
        echo the scan recorded.
        """
        forward = self.model.forward
        group_indices = dict(cast(Mapping[str, Floats], forward.window.group_index))
        frequency, variables = self.prepared.frequency, self.model.variables
        of_equation = _in_layers(forward.stacks, variables, frequency, roots, self.names)
        group_indices |= _group_indices(self.prepared, of_equation, good & self.used)
        forward = _timed_model(forward, forward.stacks, group_indices)
        return attrs.evolve(self, model=attrs.evolve(self.model, forward=forward))

    def unmatched(self) -> "ObservationEquation":
        """Return the equation without the fitted corrections to its echoes.

        Those corrections had matched the modelled echoes' amplitude and delay to the measured ones.
        """
        tags = self.model.forward.distortion.round_trips
        factors = dict.fromkeys(tags, np.ones(self.target.shape, complex))
        model = self.model.with_echo_factors(factors) if factors else self.model
        return attrs.evolve(self, model=model, is_matched=False)


def _usable_points(single_fit: SingleFit, unknown_count: int) -> Flags:
    """Mark the frequencies at which a joint fit may use one measurement.

    There the signal is clear of the noise, the frequency is not too low for the scan, and the phase
    is known if it is needed to fix the 2π branch. None is marked if the traces seem misread, as
    when swapped, or if they still hold a part of the beam that missed the sample.

    ``single_fit`` is the measurement's fit by itself, and ``unknown_count`` its number of unknown
    materials. With several, a time axis that seems reversed is tolerated, since wrong estimates of
    the other unknowns can make a pulse seem too early.
    """
    prepared = single_fit.prepared
    usable = prepared.problem.clear[0] & (prepared.frequency >= prepared.inspection.lowest_good[0])
    if phase_tells_branch(prepared.problem):
        usable &= ~prepared.phase.blind_at(prepared.frequency)[0]
    misreading = single_fit.assessment.misreading() if single_fit.is_reliable else None
    # With other unknowns held at estimates, a pulse may seem too early through their fault.
    is_misread = misreading and (unknown_count == 1 or misreading.code != "time-reversed")
    keeps_stray_beam = prepared.bypass.fraction[0] and not prepared.bypass.removed[0]
    return np.asarray(usable & (not (is_misread or keeps_stray_beam)))


def _in_layers(
    stacks: StackPair,
    variables: Mixtures,
    frequency: Floats,
    roots: Estimates,
    names: Iterable[str],
) -> dict[str, Complexes]:
    """Return the indices of the layers that hold the unknowns ``names`` in one observation.

    ``roots`` are the joint fit's. They differ from those only where the ``stacks`` mix an unknown
    otherwise than its entry in ``variables`` does.
    """
    met = mixtures_in(*stacks.both)
    return {
        name: Mixing.of(variables.get(name), frequency).remixed(
            roots[name], Mixing.of(met.get(name), frequency)
        )
        for name in names
    }


def _group_indices(prepared: PreparedScan, roots: Estimates, good: Flags) -> dict[str, Floats]:
    """Return, by name, the group indices of the unknown materials in a measurement.

    ``roots`` has their complex indices by name. Only the frequencies marked ``good`` count,
    weighted by the amplitude of the sample's spectrum in ``prepared``. A conductor is left out, as
    is any group index that is not positive.
    """
    weight = np.abs(prepared.spectra.sample.spectrum[0]) * good
    indices = {}
    for name, root in roots.items():
        root = np.nan_to_num(root)
        index = group_index(prepared.frequency, root.real[None], weight)
        conducting_weight = weight @ (root.imag > CONDUCTOR_LOSS * root.real)
        if index[0] > 0 and conducting_weight < weight.sum() / 2:
            indices[name] = index
    return indices


def _timed_model(
    like: ForwardModel, stacks: StackPair, group_indices: Mapping[str, Floats]
) -> ForwardModel:
    """Return the model ``like``, rebuilt for other stacks and echo arrival times.

    The arrival times follow from ``group_indices``, which has each unknown material's group index
    by name. The traces keep their time windows.
    """
    window = attrs.evolve(like.window, group_index=cast(Floats, group_indices))
    return build_model(stacks, like.echoes, window, like.spectra, like.distortion, like.chains)
