"""The gated forward model: the modelled transfer function, for an inversion at each frequency.

Both chains are multiplied out into delayed terms, and each term is weighted by its gate: the
fraction of that echo which the scan recorded.
"""

import math
from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.echoes.models import EchoModel
from thzstack.echoes.plane_waves import PlaneWave, drifted_waves, offset_log
from thzstack.echoes.spectra import Spectra
from thzstack.echoes.stack_pair import Chains, StackPair
from thzstack.echoes.window import EchoWindow
from thzstack.errors import InputError
from thzstack.geometry import traits
from thzstack.geometry.base import responses_of
from thzstack.optics.beam import SLIGHT_SPREAD
from thzstack.optics.stack_optics import Optics
from thzstack.optics.terms import EchoTag, Terms
from thzstack.optics.transfer import TransferFunction, TransferTerms
from thzstack.sample.numeric import chain_of

_EXACT_BEAM_WAVES = 8  # in a converging beam's sum, for each polarization
_DOUBLINGS = 2  # of the echoes that are written out; silicon's fourth is under 0.1 % of the pulse
_CANCELLED_FRACTION = 1e-14  # relative; all that is left of terms that cancel
# In a denominator that is cheap to write out: those of one unknown slab.
_MAX_WRITTEN_TERM_KINDS = 2


@attrs.frozen(eq=False)
class Distortion:
    """What the instrument does to the ideal model, as (rows, frequencies)."""

    drift: Complexes | float = 0.0  # the logarithm of a factor on the sample trace
    round_trips: Mapping[EchoTag, Complexes] = attrs.field(factory=dict)  # a factor on each
    offset: Floats | float = 0.0  # the um of a reflection's offset that the drift stands for


@attrs.frozen(eq=False)
class ForwardModel:
    """The modelled transfer function TF_mod, as ``transfer``, with all that went into it."""

    stacks: StackPair
    echoes: EchoModel
    window: EchoWindow
    spectra: Spectra
    distortion: Distortion
    chains: Chains
    optics: tuple[Optics, Optics]
    terms: TransferTerms
    transfer: TransferFunction

    @property
    def branch_distance(self) -> float:
        """The path in um through the unknown that sets the spacing of the 2π branches in n.

        It is zero if the unknown has no such branches.
        """
        if self.stacks.path.distance > 0:
            return self.stacks.path.distance
        return self.stacks.split_distance or self.terms.longest_round_trip

    @property
    def passes_through(self) -> bool:
        """Whether the recorded pulse is transmitted once through the stack of layers.

        This includes a pulse that a birefringent crystal splits in two on its way through.
        """
        split = self.stacks.splits_pulse and traits.is_transmission(self.stacks.geometry)
        return split or self.terms.one_way

    def with_stacks(self, stacks: StackPair) -> "ForwardModel":
        """Return the model rebuilt for slightly different stacks.

        The same layers keep their echoes, and the traces are cut at the same times.
        """
        return build_model(
            stacks, self.echoes, self.window, self.spectra, self.distortion, self.chains
        )

    def with_gates(self, window: EchoWindow, spectra: Spectra) -> "ForwardModel":
        """Return the model for the same traces, cut off at the other times in ``window``.

        ``spectra`` holds their spectra when so cut, at the model's frequencies. The chains need
        not be multiplied out again, since only the weights of their pulses change.
        """
        if self.transfer.waves:  # the pulses of each plane wave were not kept
            return build_model(
                self.stacks, self.echoes, window, spectra, self.distortion, self.chains
            )
        transfer = _gated(self.terms, window, spectra, self.distortion.drift)
        transfer = transfer.with_factors(self.distortion.round_trips)
        return attrs.evolve(self, window=window, spectra=spectra, transfer=transfer)


def build_model(
    stacks: StackPair,
    echoes: EchoModel,
    window: EchoWindow,
    spectra: Spectra,
    distortion: Distortion,
    chains: Chains | None = None,
    arrival: Floats | None = None,
) -> ForwardModel:
    """Return the model of the transfer function, with only the recorded echoes.

    Each stack's product of transfer matrices is expanded into delayed pulses, and each pulse is
    weighted by the fraction of it that lies within the scan. ``window`` says where the traces are
    cut off, and ``spectra`` holds the spectra of the cut traces. ``distortion`` holds the drift in
    delay and gain, a reflecting sample's offset, and corrections to the echoes. ``chains`` holds
    the sample's and the reference's matrix products; with None, the rule ``echoes`` chooses them.
    ``arrival`` is the measured delay in ps of a pulse that crossed the unknown. If it is given, the
    unknown's group index follows from it, in place of the one in ``window``.
    """
    if arrival is not None and echoes.gated:  # the gates drop the echoes that then come too late
        chains = chains or (chain_of(stacks.sample), chain_of(stacks.reference))
    chains = chains or echoes.chains(stacks, window)
    horizon = window.horizon if echoes.gated else math.inf
    optics = stacks.optics(spectra.frequency, chains, horizon, distortion.round_trips)
    terms = stacks.terms(optics, horizon)
    if arrival is not None and terms.path.distance > 0:
        window = attrs.evolve(window, group_index=terms.path.group_index(arrival))
    transfer = _gated(terms, window, spectra, distortion.drift)
    if stacks.spread > 0 and stacks.sums_plane_waves:
        # The drift holds the offset's delay along the beam's axis, and each wave has its own.
        shared_drift = distortion.drift - offset_log(optics[0], stacks.geometry, distortion.offset)
        beam = drifted_waves(stacks, _EXACT_BEAM_WAVES, optics[0], shared_drift, distortion.offset)
        waves = []
        for wave, fraction in zip(beam, _reference_fractions(beam, optics), strict=True):
            wave_terms = attrs.evolve(stacks, geometry=wave.geometry).terms(optics, horizon)
            if stacks.spread > SLIGHT_SPREAD:
                wave_terms = _with_echoes_written_out(wave_terms, horizon)
            waves.append((fraction, _gated(wave_terms, window, spectra, wave.drift)))
        transfer = attrs.evolve(transfer, waves=tuple(waves))
    transfer = transfer.with_factors(distortion.round_trips)
    return ForwardModel(
        stacks, echoes, window, spectra, distortion, chains, optics, terms, transfer
    )


def _gated(
    terms: TransferTerms, window: EchoWindow, spectra: Spectra, drift: Complexes | float
) -> TransferFunction:
    """Return the transfer function as a sum of the delayed pulses in ``terms``.

    Each pulse is weighted by the fraction of it that lies within the cut traces of ``spectra``, and
    ``window`` times the pulses that cross the unknown. The sum is multiplied by exp(``drift``), the
    factor from the instrument's drift in delay and gain.
    """
    summed = terms.summed(
        spectra.reference.weigh(terms.on_reference, window.group_index),
        spectra.sample.weigh(terms.on_sample, window.group_index),
    )
    return attrs.evolve(summed, known_log=summed.known_log + drift)


def _with_echoes_written_out(terms: TransferTerms, horizon: float) -> TransferTerms:
    """Return the same transfer function with its first echoes moved to the numerator.

    The identity N / (c − x) = N (c + x) / (c² − x²) is applied repeatedly. Here N is the numerator,
    c is the denominator's undelayed part, and x holds its Fabry-Perot echoes. Each application
    doubles the number of echoes in the numerator. Pulses delayed by over ``horizon`` ps are
    dropped.

    This is needed for one plane wave of a converging beam. How much of an echo in the denominator
    lies within the scan is estimated from the sample's trace. That trace is the whole beam's, so
    for one wave the estimate would be wrong for the first echo past the scan's end.
    """
    for _ in range(_DOUBLINGS if horizon < math.inf else 0):
        groups = terms.on_sample.groups
        if len(groups) > _MAX_WRITTEN_TERM_KINDS or () not in groups or groups[()][0][0] != 0:
            break
        undelayed = groups[()][1][0]  # c
        conjugate = Terms.single(2 * undelayed) - terms.on_sample  # c + x
        numerator = terms.on_reference.times(conjugate, horizon)
        denominator = terms.on_sample.times(conjugate, horizon)
        negligible = _CANCELLED_FRACTION * np.abs(undelayed) ** 2
        kept = {
            key: group
            for key, group in denominator.groups.items()
            if (np.abs(group[1]) > negligible).any()
        }
        terms = attrs.evolve(terms, on_reference=numerator, on_sample=Terms(kept))
    return terms


def _reference_fractions(beam: Sequence[PlaneWave], optics: tuple[Optics, Optics]) -> Complexes:
    """Return each plane wave's fraction of the reference's field.

    ``beam`` has the plane waves that make up the beam, and ``optics`` has the sample's and the
    reference's stack. The fractions follow the waves' weights, times their reflection coefficients
    if the reference reflects from a known stack. The result is (waves, frequencies), and sums to 1
    over the waves.
    """
    is_known = all(medium.index is not None and not medium.has_sheet for medium in optics[1].media)
    if traits.reflects_from_reference_stack(beam[0].geometry) and is_known:
        fields = [wave.weight * responses_of(wave.geometry, *optics)[1].values() for wave in beam]
    elif (known := _known_reference_sizes(beam, optics)) is not None:
        fields = [wave.weight * size for wave, size in zip(beam, known, strict=True)]
    else:
        fields = [np.full(optics[0].frequency.size, abs(wave.weight), complex) for wave in beam]
    return np.asarray(np.array(fields) / np.sum(fields, axis=0))


def _known_reference_sizes(
    beam: Sequence[PlaneWave], optics: tuple[Optics, Optics]
) -> list[Complexes] | None:
    """Return the size of each plane wave's reference response, in a user's geometry.

    The phase is left out, since the beam is taken to be focused for the reference. The result is
    None for a built-in geometry, and if the reference meets the unknown.
    """
    if traits.is_plain(beam[0].geometry):
        return None
    references = [responses_of(wave.geometry, *optics)[1] for wave in beam]
    try:
        return [np.abs(reference.values()) + 0j for reference in references]
    except InputError:  # a response that holds the unknown has no values yet
        return None


def check_reach(model: ForwardModel) -> None:
    """Raise InputError if no modelled pulse that meets the unknown is within the scan."""
    reach = max(model.window.reach.max(), 0)
    if model.terms.first_touch > (reach if model.echoes.gated else np.finfo(float).max):
        raise InputError(
            f"The pulse cannot reach the unknown and return within the scan, which leaves "
            f"{reach:.3g} ps for echoes; the chain is {model.chains[0]}. Record a longer scan, "
            "check the thicknesses and order of the layers, and use the gated model with no "
            "echoes set to false in front of the unknown."
        )
