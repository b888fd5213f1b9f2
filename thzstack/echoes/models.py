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
from thzstack.sample.materials import Unknown, checked_index
from thzstack.sample.multilayer import Multilayer, excited_thickness, slabs_of
from thzstack.sample.numeric import band_grid, chain_of, check_fits
from thzstack.traces.pair import TracePair


class EchoModel(abc.ABC):
    """A rule that decides for each layer whether its Fabry-Perot echoes are modelled.

    The chain enters a layer through T_ij if they are, and through M_ij if they are not.
    """

    name: ClassVar[str]
    #: Whether each echo counts by the fraction of it that was recorded, and not all or nothing.
    gated: ClassVar[bool] = False

    @abc.abstractmethod
    def keeps(self, round_trip: Floats, window: EchoWindow) -> Flags:
        """True for each row in which a layer with that round trip in ps keeps its echoes."""

    def window(
        self,
        pair: TracePair,
        stacks: StackPair,
        drift: Floats | float = 0.0,
        group_index: Floats | None = None,
    ) -> EchoWindow:
        """Return where to cut the traces, and the time that this leaves for echoes.

        ``drift`` is a delay in ps of the sample's trace that the stack does not cause.
        ``group_index`` is the unknown's; by default it comes from the pulse delay.
        """
        return whole_window(pair, stacks, drift, group_index)

    def time_for_echoes(self, window: EchoWindow) -> Floats:
        """Return the time in ps with which a round trip is compared."""
        return window.reach

    def round_trips(
        self, stacks: StackPair, window: EchoWindow, *, of_reference: bool = False
    ) -> list[Floats]:
        """Return each slab's round trip in ps for every row, in the sample or else in the
        reference.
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
        """Return the group index that times a layer's echoes.

        ``group_index`` is the layer's own if it is known. An unknown's is taken from the window.
        """
        if isinstance(layer.index, Uniaxial):
            return stacks.crystal_index(layer.index, window.group_index)
        if isinstance(layer.index, Graded) and layer.is_unknown:
            excited = excited_thickness(Multilayer([layer])) / layer.thickness
            return group_index + excited * (window.group_index - group_index)
        return window.group_index if layer.is_unknown else group_index

    def chains(self, stacks: StackPair, window: EchoWindow) -> Chains:
        """Return the sample's chain and the reference's.

        A layer has echoes if any row keeps them.
        """

        def chain(of_reference: bool) -> Chain:
            """Return the chain of the reference's stack, or else of the sample's."""
            trips = self.round_trips(stacks, window, of_reference=of_reference)
            kept = [bool(self.keeps(trip, window).any()) for trip in trips]
            return chain_of(stacks.both[of_reference], kept)

        return chain(of_reference=False), chain(of_reference=True)

    def chain_without_scan(self, stack: Multilayer) -> Chain:
        """Return the stack's chain when there is no scan with which to compare its echoes."""
        return chain_of(stack)

    def rows_like_first(self, stacks: StackPair, window: EchoWindow) -> Flags:
        """True for each row of a series that keeps the same layers' echoes as the first."""
        alike = np.ones(window.reach.size, bool)
        for trip in self.round_trips(stacks, window):
            kept = self.keeps(trip, window)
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
        pair: TracePair,
        stacks: StackPair,
        drift: Floats | float = 0.0,
        group_index: Floats | None = None,
    ) -> EchoWindow:
        """Return the matched cuts, with the unknown's index from the peak-to-peak delay (Eq. 2)."""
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
        """Return the index that times a layer's echoes in the paper: its mean n, or
        else Eq. 2's.
        """
        if isinstance(layer.index, Uniaxial | Graded):
            return super()._timing_index(layer, group_index, stacks, window)
        if isinstance(layer.index, Unknown):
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
        pair: TracePair,
        stacks: StackPair,
        drift: Floats | float = 0.0,
        group_index: Floats | None = None,
    ) -> EchoWindow:
        """Return the matched cuts; with ``stop_short``, moved sooner if they would fall
        on an echo.
        """
        window = whole_window(pair, stacks, drift, group_index)
        if not self.stop_short:
            return window
        cuts = window.reference_cut, window.sample_cut
        return window.cut_sooner(retreat_from_echo(pair, *cuts, self._needed_delay(stacks, window)))

    def _needed_delay(self, stacks: StackPair, window: EchoWindow) -> Floats | float:
        """Return the delay in ps of the last echo without which the unknown cannot be found."""
        if stacks.first_arrival_suffices:
            return 0.0
        # In reflection, that is the echo from the back of the stack.
        return sum(self.round_trips(stacks, window), np.zeros(1))

    def rows_like_first(self, stacks: StackPair, window: EchoWindow) -> Flags:
        """True for every row: the gate of a row that holds no echo is simply zero."""
        return np.ones(window.reach.size, bool)


@attrs.frozen
class ComposedEchoes(EchoModel):
    """A chain that the user wrote. A reference with as many layers follows it."""

    name = "hand-composed"

    chain: Chain

    def keeps(self, round_trip: Floats, window: EchoWindow) -> Flags:
        return round_trip <= window.reach

    def chains(self, stacks: StackPair, window: EchoWindow) -> Chains:
        """Return the user's chain, and the reference's.

        A reference with as many layers keeps the same echoes. Any other keeps those within the
        scan.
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
    """Return a chain as it is, or the proper name of one of the ``MODELS``; refuse
    anything else.
    """
    return model if isinstance(model, Chain) else choice(model, MODELS, "model")


def echo_model(model: str | Chain, stack: Multilayer) -> EchoModel:
    """Return the rule that ``extract``'s ``model`` stands for. A chain must fit the stack."""
    chosen = model_choice(model)
    if isinstance(chosen, str):
        return MODELS[chosen]
    check_fits(chosen, stack)
    return ComposedEchoes(chosen)
