"""Which echoes count: one class for each value of ``extract``'s ``model``."""

import abc
from typing import ClassVar

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats
from thzstack.echoes.cuts import retreat_from_echo
from thzstack.echoes.stack_pair import Chains, StackPair
from thzstack.echoes.window import EchoWindow, whole_window
from thzstack.errors import InputError, choice
from thzstack.optics.nodes import Chain, kept_echoes
from thzstack.optics.single_pass import effective_index
from thzstack.sample.crystal import Uniaxial
from thzstack.sample.graded import Graded
from thzstack.sample.layer import Layer
from thzstack.sample.magnetic import Magnetic, typical_known_factor
from thzstack.sample.materials import Material, checked_index
from thzstack.sample.multilayer import Multilayer, excited_thickness, magnetic_media, slabs_of
from thzstack.sample.numeric import band_grid, chain_of, check_fits
from thzstack.traces.sweep import Pair, Sweep


class EchoModel(abc.ABC):
    """A rule that decides for each layer whether its Fabry-Perot echoes are modelled.

    The chain enters a layer through T_ij if they are, and through M_ij if they are not.
    """

    name: ClassVar[str]
    #: Whether each echo counts by the fraction of it that was recorded, and not all or nothing.
    gated: ClassVar[bool] = False

    @abc.abstractmethod
    def keeps(self, round_trip: Floats, window: EchoWindow) -> Flags:
        """Mark the measurements for which the model includes a layer's Fabry-Perot echoes.

        ``round_trip`` is the layer's round-trip time in ps, and ``window`` says where each
        measurement's traces are cut off.
        """

    def window(
        self,
        pair: Pair,
        stacks: StackPair,
        drift: Floats | float = 0.0,
        group_index: Floats | None = None,
    ) -> EchoWindow:
        """Return where to cut off the two traces, and the time left in them for echoes.

        ``drift`` is a delay in ps of the sample's trace that the stack does not cause.
        ``group_index`` is that of the unknown material; with None it is estimated from the pulse
        delay.
        """
        return whole_window(pair, stacks, drift, group_index)

    def time_for_echoes(self, window: EchoWindow) -> Floats:
        """Return the longest delay in ps at which a layer's first echo counts as recorded.

        The delay is counted from the main pulse. ``window`` says where the traces are cut off.
        """
        return window.reach

    def round_trips(
        self, stacks: StackPair, window: EchoWindow, *, of_reference: bool = False
    ) -> list[Floats]:
        """Return the round-trip time in ps of each layer that has a thickness.

        Each has one value per measurement. The layers are the sample's, or with ``of_reference``
        the reference's. ``window`` supplies the index that the measured delay implies for a layer
        of unknown index.
        """
        layers = slabs_of(stacks.both[of_reference])
        groups = stacks.group_indices[of_reference]
        return [
            stacks.transit(2 * layer.thickness, self._timing_index(layer, group, stacks, window))
            for layer, group in zip(layers, groups[1:], strict=False)
        ]

    def _timing_index(
        self, layer: Layer, group_index: float, stacks: StackPair, window: EchoWindow
    ) -> Floats | float:
        """Return the group index from which the delays of a layer's echoes are computed.

        For a known material it is ``group_index``, the layer's own. For an unknown one it is the
        estimate in ``window``. A graded unknown layer mixes the two by the fraction of it that is
        excited, and a uniaxial crystal's is worked out from its principal indices.
        """
        if isinstance(layer.index, Uniaxial):
            return stacks.crystal_index(layer.index, window.group_index)
        if isinstance(layer.index, Graded) and layer.is_unknown:
            excited = excited_thickness(Multilayer([layer])) / layer.thickness
            return group_index + excited * (window.group_index - group_index)
        if not layer.is_unknown:
            return group_index
        return window.group_index * typical_known_factor(layer.index, band_grid(stacks.band))

    def chains(self, stacks: StackPair, window: EchoWindow) -> Chains:
        """Return the products of transfer matrices of the sample and of the reference.

        A layer's Fabry-Perot echoes are included if they count as recorded in any of the
        measurements. ``window`` says where each measurement's traces are cut off.
        """
        skipped = stacks.skipped_time(window.group_index)

        def chain(of_reference: bool) -> Chain:
            """Return the sample's matrix product, or the reference's if ``of_reference``."""
            trips = self.round_trips(stacks, window, of_reference=of_reference)
            kept = [bool(self.keeps(trip - skipped, window).any()) for trip in trips]
            return chain_of(stacks.both[of_reference], kept)

        return chain(of_reference=False), chain(of_reference=True)

    def chain_without_scan(self, stack: Multilayer) -> Chain:
        """Return the stack's product of transfer matrices, with every layer's echoes kept.

        It serves when there is no measured scan whose length would exclude some echoes.
        """
        return chain_of(stack)

    def rows_like_first(self, stacks: StackPair, window: EchoWindow) -> Flags:
        """Mark the measurements of a series that can use the first one's echo model.

        For those, the model includes the Fabry-Perot echoes of the same layers as for the first.
        ``window`` says where each measurement's traces are cut off.
        """
        alike = np.ones(window.reach.size, bool)
        for trip in self.round_trips(stacks, window):
            kept = self.keeps(trip - stacks.skipped_time(window.group_index), window)
            alike &= kept == kept[0]
        return alike


@attrs.frozen
class NoEchoes(EchoModel):
    """The single-pass model."""

    name = "spm"

    def keeps(self, round_trip: Floats, window: EchoWindow) -> Flags:
        return np.zeros(1, bool)

    def chain_without_scan(self, stack: Multilayer) -> Chain:
        return chain_of(stack, [False] * len(slabs_of(stack)))


@attrs.frozen
class AllEchoes(EchoModel):
    """The full transfer matrix method."""

    name = "tmm"

    def keeps(self, round_trip: Floats, window: EchoWindow) -> Flags:
        return np.ones(1, bool)


@attrs.frozen
class ThresholdEchoes(EchoModel):
    """The paper's rule: all of a layer's echoes or none, by Eq. 1."""

    name = "mtmm"

    def keeps(self, round_trip: Floats, window: EchoWindow) -> Flags:
        return round_trip <= window.duration

    def window(
        self,
        pair: Pair,
        stacks: StackPair,
        drift: Floats | float = 0.0,
        group_index: Floats | None = None,
    ) -> EchoWindow:
        """Return where to cut the traces so that both end equally long after their pulses.

        If the pulse crosses the unknown layer, the result also holds its effective index n = 1 + c
        Δt / d, where Δt is the delay between the two peaks (the paper's Eq. 2). ``drift`` is a
        delay in ps of the sample's trace that the stack does not cause. ``group_index`` is the
        unknown material's; with None it is estimated from the pulse delay.
        """
        window = whole_window(pair, stacks, drift, group_index)
        if not stacks.through_unknown:
            return window
        effective = effective_index(pair.peak_delay, stacks.path.distance)
        return attrs.evolve(window, effective_index=effective)

    def time_for_echoes(self, window: EchoWindow) -> Floats:
        return np.array([window.duration])

    def _timing_index(
        self, layer: Layer, group_index: float, stacks: StackPair, window: EchoWindow
    ) -> Floats | float:
        """Return the index that decides whether all of a layer's echoes are kept or none.

        It sets the layer's round-trip time. For a known layer it is the mean n over the band. For
        the unknown it is the effective index n = 1 + c Δt / d in ``window``, where Δt is the delay
        between the sample's and the reference's peaks. For a crystal, or a graded or magnetic
        layer, it is the group index, for which ``group_index`` gives the known material's value.
        """
        if isinstance(layer.index, Uniaxial | Graded | Magnetic):
            return super()._timing_index(layer, group_index, stacks, window)
        if layer.is_unknown or not isinstance(layer.index, Material):
            return np.maximum(window.effective_index, 0)
        return float(checked_index(layer.index, band_grid(stacks.band)).real.mean())

    def chain_without_scan(self, stack: Multilayer) -> Chain:
        raise InputError("The model 'mtmm' compares each layer with a scan. Pass the scan.")


@attrs.frozen
class GatedEchoes(EchoModel):
    """Each echo counts by the fraction of it that the scan recorded, which ``gates.py`` finds.

    With ``stop_short``, a scan that ends on an echo is cut just before it. A thickness search turns
    that off, because there the echo is what is being measured.
    """

    name = "gated"
    gated = True

    stop_short: bool = True

    def keeps(self, round_trip: Floats, window: EchoWindow) -> Flags:
        return round_trip <= window.reach

    def window(
        self,
        pair: Pair,
        stacks: StackPair,
        drift: Floats | float = 0.0,
        group_index: Floats | None = None,
    ) -> EchoWindow:
        """Return where to cut the traces so that both end equally long after their pulses.

        If this model's ``stop_short`` is set, cuts that would fall within an echo are moved
        earlier. ``drift`` is a delay in ps of the sample's trace that the stack does not cause.
        ``group_index`` is that of the unknown material; with None it is estimated from the pulse
        delay.
        """
        window = whole_window(pair, stacks, drift, group_index)
        if not self.stop_short or isinstance(pair, Sweep):
            return window
        cuts = window.reference_cut, window.sample_cut
        return window.cut_sooner(retreat_from_echo(pair, *cuts, self._needed_delay(stacks, window)))

    def _needed_delay(self, stacks: StackPair, window: EchoWindow) -> Floats | float:
        """Return the delay in ps of the last echo needed to determine the unknown index.

        It is zero if the first pulse suffices, and otherwise the round-trip time of the whole
        stack.
        """
        if stacks.first_arrival_suffices:
            return 0.0
        # In reflection, that is the echo from the back of the stack.
        whole_stack = sum(self.round_trips(stacks, window), np.zeros(1))
        return np.maximum(whole_stack - stacks.skipped_time(window.group_index), 0)

    def rows_like_first(self, stacks: StackPair, window: EchoWindow) -> Flags:
        """Mark the measurements that can use the first one's echo model, which is all.

        This model gives zero weight to any echo that a measurement has not recorded.
        """
        return np.ones(window.reach.size, bool)


@attrs.frozen
class ComposedEchoes(EchoModel):
    """A chain that the user wrote. A reference with as many layers follows it."""

    name = "hand-composed"

    chain: Chain

    def keeps(self, round_trip: Floats, window: EchoWindow) -> Flags:
        return round_trip <= window.reach

    def chains(self, stacks: StackPair, window: EchoWindow) -> Chains:
        """Return the products of transfer matrices for the sample and for the reference.

        The sample's is the one that the user wrote. If the reference has as many layers, it keeps
        the Fabry-Perot echoes of the same layers. Otherwise it keeps the echoes that arrive within
        the recorded time ``window``.
        """
        if len(slabs_of(stacks.reference)) != len(slabs_of(stacks.sample)):
            return self.chain, super().chains(stacks, window)[1]
        return self.chain, chain_of(stacks.reference, kept_echoes(self.chain))

    def rows_like_first(self, stacks: StackPair, window: EchoWindow) -> Flags:
        return np.ones(window.reach.size, bool)


MODELS: dict[str, EchoModel] = {
    model.name: model for model in (GatedEchoes(), ThresholdEchoes(), AllEchoes(), NoEchoes())
}


def model_choice(model: str | Chain) -> str | Chain:
    """Check a choice of echo model, and return it with a name spelled as in ``MODELS``.

    A product of transfer matrices that the user wrote is returned as it is. Anything else that is
    not such a name is refused.
    """
    return model if isinstance(model, Chain) else choice(model, MODELS, "model")


def echo_model(model: str | Chain, stack: Multilayer) -> EchoModel:
    """Return the rule for keeping echoes that ``extract``'s argument ``model`` selects.

    A product of transfer matrices that the user wrote is refused unless it fits the stack.
    """
    chosen = model_choice(model)
    if isinstance(chosen, str):
        return MODELS[chosen]
    check_fits(chosen, stack)
    return ComposedEchoes(attrs.evolve(chosen, magnetic=magnetic_media(stack)))
