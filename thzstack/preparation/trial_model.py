"""The gated model of one measurement with some of its inputs changed, and its derivatives.

Every fit of parameters beside an unknown, and every error bar of an unknown, goes through this.
"""

import functools
from collections.abc import Mapping

import attrs
import numpy as np

from thzstack.arrays import Complexes, wrapped
from thzstack.echoes.forward import ForwardModel
from thzstack.echoes.stack_pair import StackPair
from thzstack.experiment.changes import (
    Address,
    Changes,
    drift_factor_log,
    gated_stacks,
    total_change,
)
from thzstack.experiment.instrument_parameters import DELAY, GAIN
from thzstack.optics.drift import drift_log
from thzstack.optics.terms import EchoTag, Unknowns
from thzstack.optics.transfer import TransferFunction
from thzstack.preparation.remixing import remixed
from thzstack.sample.dilution import Mixtures, mixtures_in
from thzstack.sample.layer import ECHO_SIZE

# These multiply the trace or a round trip, so the chain need not be multiplied out again for them.
_OUTSIDE_CHAIN = (DELAY, GAIN, ECHO_SIZE)


@attrs.frozen(eq=False)
class TrialModel:
    """A forward model, and the ``changes`` to the ``stated`` stacks that it stands for.

    ``forward`` already holds what the changes do to the chain. ``transfer`` adds what they do
    outside it. The cuts and the gates' spectra stay as they were prepared. ``variables`` has, for
    each unknown, the mixture whose index ``transfer`` takes for it; by default the stated one.
    """

    stated: StackPair
    forward: ForwardModel
    changes: Changes = attrs.field(factory=dict)
    variables: Mixtures = attrs.Factory(
        lambda self: mixtures_in(*self.stated.both), takes_self=True
    )

    @functools.cached_property
    def transfer(self) -> TransferFunction:
        """The modelled transfer function, as a function of the unknown indices.

        It includes all the changes that were made to this model's inputs, such as to the drift or
        to an echo's size.
        """
        frequency, met = self.forward.spectra.frequency, mixtures_in(*self.forward.stacks.both)
        return remixed(self._transfer_of_layers(), frequency, self.variables, met)

    def _transfer_of_layers(self) -> TransferFunction:
        """Return the transfer function with all changes, as a function of the layers' indices."""
        transfer, frequency = self.forward.transfer, self.forward.spectra.frequency
        if not self.changes:
            return transfer
        factors = dict(self.forward.distortion.round_trips)
        for address, size in self.changes.items():
            if address.quantity == ECHO_SIZE:
                tags, power_of_frequency = address.key
                for tag in tags:
                    factors[tag] = factors[tag] * np.exp(size * frequency**power_of_frequency)
        known_log = transfer.known_log + drift_factor_log(frequency, self.changes)
        return attrs.evolve(transfer.with_factors(factors), known_log=known_log)

    def with_changes(self, changes: Changes) -> "TrialModel":
        """Return the model with ``changes`` to the inputs that the user gave.

        An input is, say, a layer's thickness. The changes replace any earlier ones, and are not
        added to them.
        """
        differences = changes.items() ^ self.changes.items()
        if not differences:
            return self
        if all(address.quantity in _OUTSIDE_CHAIN for address, _ in differences):
            return attrs.evolve(self, changes=changes)
        stacks = gated_stacks(attrs.evolve(self.stated, band=self.forward.stacks.band), changes)
        return attrs.evolve(self, forward=self.forward.with_stacks(stacks), changes=changes)

    def with_echo_factors(self, factors: Mapping[EchoTag, Complexes]) -> "TrialModel":
        """Return a copy of the model with its echoes' correction factors replaced.

        ``factors`` maps each echo to the complex factor that multiplies its round trip in a layer.
        """
        forward = attrs.evolve(
            self.forward,
            distortion=attrs.evolve(self.forward.distortion, round_trips=factors),
            transfer=self.forward.transfer.with_factors(factors),
        )
        return attrs.evolve(self, forward=forward)

    def changes_after(self, rates: Mapping[Address, float], step: float) -> Changes:
        """Return the changes to the model's inputs once a parameter has moved by ``step``.

        ``rates`` has, for each input that the parameter moves (such as a thickness), the input's
        change per unit of the parameter.
        """
        moved = {
            address: self.changes.get(address, 0.0) + rate * step for address, rate in rates.items()
        }
        return {**self.changes, **moved}


@attrs.frozen(eq=False)
class ModelAtRoots:
    """A trial model at fixed values of its unknowns, from which derivatives are taken."""

    model: TrialModel
    unknowns: Unknowns

    @functools.cached_property
    def _log(self) -> Complexes:
        return self.model.transfer.log(self.unknowns)

    @np.errstate(all="ignore")
    def derivative(self, rates: Mapping[Address, float], step: float) -> Complexes:
        """Return the derivative of the modelled ln(transfer function) by a parameter θ.

        The unknown refractive indices stay fixed. ``rates`` has, for each input of the model that θ
        moves (such as a thickness), the input's change per unit of θ. The derivative is analytic if
        θ moves only the drift in delay or gain. Otherwise it is a forward difference over a change
        ``step`` in θ.
        """
        if all(address.quantity in (DELAY, GAIN) for address in rates):
            by_delay = drift_log(self.model.forward.spectra.frequency, total_change(rates, DELAY))
            by_gain = total_change(rates, GAIN) / (1 + total_change(self.model.changes, GAIN))
            return np.asarray(by_delay + by_gain)
        moved = self.model.with_changes(self.model.changes_after(rates, step))
        difference = moved.transfer.log(self.unknowns) - self._log
        return np.asarray((difference.real + 1j * wrapped(difference.imag)) / step)
