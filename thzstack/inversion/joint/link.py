"""One observation's model as a function of all its unknowns."""

import functools
from collections.abc import Mapping
from typing import cast

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats
from thzstack.echoes.forward import ForwardModel, build_model
from thzstack.echoes.stack_pair import StackPair
from thzstack.echoes.window import PULSE_LENGTH
from thzstack.experiment.changes import Changes, drift_factor_log
from thzstack.experiment.experiment import Experiment
from thzstack.experiment.instrument_parameters import DELAY, GAIN
from thzstack.inversion.joint.plan import Plan
from thzstack.inversion.joint.singles import Estimates, Single
from thzstack.optics.terms import EchoTag
from thzstack.optics.transfer import TransferFunction
from thzstack.preparation.stages import PreparedScan
from thzstack.roots.problem import measured_phase, phase_tells_branch
from thzstack.sample.layer import ECHO_LAG, ECHO_SIZE
from thzstack.sample.materials import group_index
from thzstack.sample.resizing import slab_keys
from thzstack.sample.unknowns import thickness_of
from thzstack.traces.phase import AMBIGUOUS_INTERCEPT

# The quantities whose change takes no new multiplying out of the chain.
_BESIDE_CHAIN = (DELAY, GAIN, ECHO_SIZE, ECHO_LAG)
# A root whose k exceeds this share of its n is a conductor's, whose echoes have no delay.
_CONDUCTOR = 0.5


@attrs.frozen(eq=False)
class Link:
    """Arrays run over frequency."""

    number: int
    names: tuple[str, ...]
    single: Single
    stacks: StackPair
    groups: Mapping[str, Floats]  # each unknown's group index, which times its echoes
    factors: Mapping[EchoTag, Complexes]  # on the round trips
    target: Complexes  # ln TF_exp
    used: Flags
    changes: Changes = attrs.field(factory=dict)
    _built: ForwardModel | None = None  # a model that is known to have these stacks and gates

    @classmethod
    def of(cls, plan: Plan, number: int, single: Single, estimates: Estimates) -> "Link":
        prepared, problem = single.prepared, single.prepared.problem
        with np.errstate(all="ignore"):
            target = (np.log(np.abs(problem.transfer)) + 1j * measured_phase(problem))[0]
        used = problem.clear[0] & np.isfinite(target)
        used &= prepared.frequency >= prepared.inspection.lowest_good[0]
        if phase_tells_branch(problem):
            used &= ~prepared.phase.blind_at(prepared.frequency)[0]
        misread = single.found.misread.get(0) if single.sound else None
        # With other unknowns held at estimates, a pulse may seem too early through their fault.
        if misread and (len(plan.holds[number]) == 1 or misread.code != "time-reversed"):
            used[:] = False
        if prepared.bypass.share[0] and not prepared.bypass.removed[0]:
            used[:] = False
        names, stacks = plan.holds[number], plan.stacks(number)
        groups = dict.fromkeys(names, np.ones(1))
        factors = prepared.model.distortion.round_trips
        link = cls(number, names, single, stacks, groups, factors, np.where(used, target, 0), used)
        groups = {**link.timed(estimates, used).groups, single.lead: prepared.window.group_index}
        return attrs.evolve(link, groups=groups)

    @property
    def prepared(self) -> PreparedScan:
        return self.single.prepared

    @functools.cached_property
    def model(self) -> ForwardModel:
        if self._built:
            return self._built
        own = self.prepared.model
        window = attrs.evolve(own.window, group_index=cast(Floats, self.groups))
        distortion = attrs.evolve(own.distortion, round_trips=self.factors)
        return build_model(self.stacks, own.echoes, window, own.spectra, distortion, own.chains)

    @functools.cached_property
    def transfer(self) -> TransferFunction:
        """With every change, and without the axis of rows."""
        frequency, factors = self.prepared.frequency, dict(self.factors)
        for (_, quantity, key), size in self.changes.items():
            if quantity == ECHO_SIZE:  # by its tags, and a power of the frequency
                factors |= {
                    tag: factors[tag] * np.exp(size * frequency ** key[1]) for tag in key[0]
                }
        transfer = self.model.transfer.with_factors(factors)
        drift = drift_factor_log(frequency, self.changes)
        transfer = attrs.evolve(transfer, known_log=transfer.known_log + drift)
        return transfer.mapped(lambda x: np.broadcast_to(x, (1, frequency.size))[0])

    @property
    def tells_branch(self) -> bool:
        """Whether the measured phase fixes the branch: the multiple of 2π in the model."""
        return phase_tells_branch(self.prepared.problem) and not self.stacks.splits_pulse

    @property
    def sure(self) -> Flags:
        """Where this measurement alone is sure of that branch."""
        phase = self.prepared.phase
        ambiguous = phase.undecided[0] or abs(phase.intercept[0]) > AMBIGUOUS_INTERCEPT
        return np.asarray(phase.known_at(self.prepared.frequency)[0] & (not ambiguous))

    def distance(self, name: str) -> float:
        """The path through an unknown whose phase sets its branches apart, in um."""
        passes = 1 if self.model.passes_through else 2
        return passes * max(thickness_of(stack, name) for stack in self.stacks.both)

    def turned(self, experiment: Experiment, changes: Changes) -> "Link":
        """With these changes to the scene as it was stated."""
        if changes == self.changes:
            return self
        if all(
            target.quantity in _BESIDE_CHAIN for target, _ in changes.items() ^ self.changes.items()
        ):
            return self.holding(changes)
        stacks = experiment.stacks_at(changes, self.stacks.band)
        return attrs.evolve(self, stacks=stacks, changes=changes, built=None)

    def holding(self, changes: Changes) -> "Link":
        """The same chain, which already holds what these changes do to it."""
        return attrs.evolve(self, changes=changes, built=self.model)

    def timed(self, roots: Estimates, good: Flags) -> "Link":
        """With the gates timed by these roots."""
        weight = np.abs(self.prepared.spectra.sample.spectrum[0]) * (good & self.used)
        groups = dict(self.groups)
        for name in self.names:
            root = np.nan_to_num(roots[name])
            index = group_index(self.prepared.frequency, root.real[None], weight)
            if index[0] > 0 and weight @ (root.imag > _CONDUCTOR * root.real) < weight.sum() / 2:
                groups[name] = index
        return attrs.evolve(self, groups=groups, built=None)

    def with_factors(self, value: complex) -> "Link":
        """With this on each matched round trip: 1 undoes the matching, and 0 the echo."""
        if not self.factors:
            return self
        factors = dict.fromkeys(self.factors, np.full(self.target.shape, value, complex))
        return attrs.evolve(self, factors=factors, built=self.model)

    def without_late_echoes(self) -> "Link":
        """Less the echoes that come apart from a transmitted pulse, and so could be matched."""
        prepared = self.prepared
        if not self.model.terms.one_way:
            return self
        factors = dict(self.factors)
        for side, stack in enumerate(self.stacks.both):
            echoes, window = prepared.model.echoes, prepared.window
            trips = echoes.round_trips(prepared.stacks, window, of_reference=bool(side))
            for (name, copy), trip in zip(slab_keys(stack), trips, strict=True):
                if trip[0] > PULSE_LENGTH:
                    factors[EchoTag(name, (copy,), bool(side))] = np.zeros(1, complex)
        return attrs.evolve(self, factors=factors, built=None)
