"""The modelled side of the equation: the chains multiplied out, and gated by the spectra."""

import math
from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.echoes.models import EchoModel
from thzstack.echoes.spectra import GatedSpectra
from thzstack.echoes.stack_pair import Chains, StackPair
from thzstack.echoes.window import EchoWindow
from thzstack.errors import InputError
from thzstack.geometry import traits
from thzstack.geometry.base import Geometry, responses_of
from thzstack.optics.beam import SLIGHT_SPREAD
from thzstack.optics.drift import drift_log
from thzstack.optics.stack_optics import Optics
from thzstack.optics.terms import EchoTag, Terms
from thzstack.optics.transfer import TransferFunction, TransferTerms

_WAVES = 8  # in a converging beam's sum, for each polarization
_DOUBLINGS = 2  # of the echoes that are written out; silicon's fourth is under 0.1 % of the pulse
_ROUNDING = 1e-14
_FEW_KINDS = 2  # of term in a denominator that is cheap to write out: those of one unknown slab


@attrs.frozen(eq=False)
class Distortion:
    """What the instrument does to the ideal model, as (rows, frequencies)."""

    drift: Complexes | float = 0.0  # the logarithm of a factor on the sample trace
    round_trips: Mapping[EchoTag, Complexes] = attrs.field(factory=dict)  # a factor on each
    offset: Floats | float = 0.0  # the um of a reflection's offset that the drift stands for


@attrs.frozen(eq=False)
class ForwardModel:
    """TF_mod as ``transfer``, with all that went into it."""

    stacks: StackPair
    echoes: EchoModel
    window: EchoWindow
    spectra: GatedSpectra
    distortion: Distortion
    chains: Chains
    optics: tuple[Optics, Optics]
    terms: TransferTerms
    transfer: TransferFunction

    @property
    def branch_distance(self) -> float:
        """The path through the unknown whose phase sets the branches apart; zero if none does."""
        if self.stacks.through_unknown:
            return self.stacks.path.distance
        return self.stacks.split_distance or self.terms.longest_round_trip

    @property
    def passes_through(self) -> bool:
        """Whether the recorded pulse crosses the stack once, be it whole or split by a crystal."""
        split = self.stacks.splits_pulse and traits.is_transmission(self.stacks.geometry)
        return split or self.terms.one_way

    def with_stacks(self, stacks: StackPair) -> "ForwardModel":
        """The same chains and gates on slightly different stacks."""
        return build_model(
            stacks, self.echoes, self.window, self.spectra, self.distortion, self.chains
        )


def build_model(
    stacks: StackPair,
    echoes: EchoModel,
    window: EchoWindow,
    spectra: GatedSpectra,
    distortion: Distortion,
    chains: Chains | None = None,
) -> ForwardModel:
    """Multiply out both chains, and weight each delayed term by its gate."""
    chains = chains or echoes.chains(stacks, window)
    horizon = window.horizon if echoes.gated else math.inf
    optics = stacks.optics(spectra.frequency, chains, horizon, distortion.round_trips)

    def gated(terms: TransferTerms, drift: Complexes | float) -> TransferFunction:
        own = terms.summed(
            spectra.reference.weigh(terms.on_reference, window.group_index),
            spectra.sample.weigh(terms.on_sample, window.group_index),
        )
        return attrs.evolve(own, known_log=own.known_log + drift)

    terms = stacks.terms(optics, horizon)
    transfer = gated(terms, distortion.drift)
    if len(beam := stacks.plane_waves(_WAVES)) > 1:
        waves = []
        for (geometry, _), weight in zip(beam, _weights(beam, optics), strict=True):
            own = attrs.evolve(stacks, geometry=geometry)
            # An offset delays each wave by its own angle, and so it defocuses the beam.
            lag = (own.delay_per_offset - stacks.delay_per_offset) * distortion.offset
            drift = distortion.drift + drift_log(spectra.frequency, lag)
            each = own.terms(optics, horizon)
            each = _unrolled(each, horizon) if stacks.spread > SLIGHT_SPREAD else each
            waves.append((weight, gated(each, drift)))
        transfer = attrs.evolve(transfer, waves=tuple(waves))
    transfer = transfer.with_factors(distortion.round_trips)
    return ForwardModel(
        stacks, echoes, window, spectra, distortion, chains, optics, terms, transfer
    )


def _unrolled(terms: TransferTerms, horizon: float) -> TransferTerms:
    """With the first echoes written out: N / (c − x) = N (c + x) / (c² − x²), and so on.

    A denominator is gated by the sample's trace, which is the whole beam's and not one wave's. That
    would misjudge the first echo beyond the scan's end.
    """
    for _ in range(_DOUBLINGS if horizon < math.inf else 0):
        groups = terms.on_sample.groups
        if len(groups) > _FEW_KINDS or () not in groups or groups[()][0][0] != 0:
            break
        other = Terms.single(2 * groups[()][1][0]) - terms.on_sample
        above, below = (x.times(other, horizon) for x in (terms.on_reference, terms.on_sample))
        least = _ROUNDING * np.abs(groups[()][1][0]) ** 2  # all that is left of the cross terms
        kept = {key: x for key, x in below.groups.items() if (np.abs(x[1]) > least).any()}
        terms = attrs.evolve(terms, on_reference=above, on_sample=Terms(kept))
    return terms


def _weights(beam: Sequence[tuple[Geometry, float]], optics: tuple[Optics, Optics]) -> Complexes:
    """Each plane wave's share of the reference's trace, as (waves, frequencies)."""
    geometry, blank = beam[0][0], np.ones(optics[0].frequency.size, complex)
    is_known = all(x.index is not None and not x.has_sheet for x in optics[1].media)
    if traits.reflects_from_reference_stack(geometry) and is_known:
        fields = np.array([x * responses_of(own, *optics)[1].values() for own, x in beam])
    else:
        fields = np.array([abs(x) * blank for _, x in beam])
    return np.asarray(fields / fields.sum(axis=0))


def check_reach(model: ForwardModel) -> None:
    """Refuse a model in which the traces can say nothing of the unknown."""
    reach = max(model.window.reach.max(), 0)
    if model.terms.first_touch > (reach if model.echoes.gated else np.finfo(float).max):
        raise InputError(
            f"The pulse cannot reach the unknown and return within the scan, which leaves "
            f"{reach:.3g} ps for echoes; the chain is {model.chains[0]}. Record a longer scan, "
            "check the thicknesses and order of the layers, and use the gated model with no "
            "echoes set to false in front of the unknown."
        )
