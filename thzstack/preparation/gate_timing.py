"""When the unknown's echoes arrive, which the gates must know before the unknown is found."""

import numpy as np

from thzstack.arrays import Complexes, Flags, Floats
from thzstack.echoes.cuts import ends_in_noise
from thzstack.echoes.forward import Distortion, ForwardModel, build_model
from thzstack.echoes.models import EchoModel
from thzstack.echoes.spectra import GatedSpectra
from thzstack.echoes.stack_pair import StackPair
from thzstack.echoes.window import EchoWindow
from thzstack.instrument.drift import Drift
from thzstack.optics.fresnel import wavenumber
from thzstack.roots.descent import descend
from thzstack.roots.problem import Problem
from thzstack.roots.quality import ROUGH_TOLERANCE, RootQuality
from thzstack.roots.seeds import seed_problem
from thzstack.sample.materials import group_index
from thzstack.sample.multilayer import slabs_of, unknown_slabs
from thzstack.sample.numeric import band_grid
from thzstack.traces.pair import TracePair
from thzstack.traces.phase import Phase

#: A root whose k exceeds this fraction of its n is a conductor's, whose echoes have no delay.
CONDUCTOR_LOSS = 0.5


def place_gates(
    pair: TracePair,
    stacks: StackPair,
    echoes: EchoModel,
    phase: Phase,
    drift: Drift,
    constant: Complexes | None,
) -> EchoWindow:
    """Return where to cut the traces, and the group index that times the echoes.

    The unknown layer's group index comes from the pulse's delay. If the model weights each echo by
    how much of it the scan recorded, that index is refined by a rough solution that starts from the
    unwrapped ``phase``.

    ``constant`` is the frequency-independent index that fits each measurement best, or None if it
    was not computed. Its real part is the first estimate if the first pulse does not cross the
    unknown layer.
    """
    if not unknown_slabs(stacks.sample):
        return echoes.window(pair, stacks, drift.delay)
    # The delay says nothing of a layer that the first arrival does not cross.
    first = None if stacks.through_unknown or constant is None else constant.real[:, 0]
    window = echoes.window(pair, stacks, drift.delay, first)
    if not echoes.gated:
        return window
    died = _echoes_have_died(pair, stacks, echoes, window)
    if died.all():
        return window
    frequency = band_grid(stacks.band)
    spectra = GatedSpectra.of(pair, window, frequency)
    model = build_model(stacks, echoes, window, spectra, Distortion(drift.log(frequency)))
    problem = seed_problem(model, phase, constant)
    if not model.terms.longest_round_trip:
        return window
    refined, usable = _rough_group_index(model, problem)
    refined = np.where(usable & ~died, refined, window.group_index)
    return echoes.window(pair, stacks, drift.delay, refined)


def _echoes_have_died(
    pair: TracePair, stacks: StackPair, echoes: EchoModel, window: EchoWindow
) -> Flags:
    """Mark the measurements whose echoes have sunk into the noise before the scan ends.

    The scan's end then cuts off nothing, even if the echoes come twice as late as expected, so
    their timing need not be refined.
    """
    trips = zip(slabs_of(stacks.sample), echoes.round_trips(stacks, window), strict=True)
    stretch = 2 * sum((trip for layer, trip in trips if layer.is_unknown), np.zeros(1))
    return ends_in_noise(pair, window.sample_cut, stretch) & stacks.delay_gives_group_index


def _rough_group_index(model: ForwardModel, problem: Problem) -> tuple[Floats, Flags]:
    """Return each measurement's group index, from a rough solution for n + ik.

    The second result marks the reliable ones: the roots give a positive group index, and the layer
    is not a thin conductor, whose echoes have almost no delay.
    """
    roots = descend(problem, problem.seed, tolerance=ROUGH_TOLERANCE)
    quality = RootQuality.of(problem, roots, rough=True)
    good = problem.clear & quality.is_rough_root & quality.passive
    weight = np.abs(model.spectra.sample.spectrum) * good
    roots = np.where(good, roots, 0)
    index = group_index(problem.frequency, roots.real, weight)
    # A thin conductor acts at once, whatever its n: its echoes have no delay to speak of.
    is_thin = wavenumber(problem.frequency) * model.branch_distance * np.abs(roots) < 1
    conducts = (weight * ((roots.imag > CONDUCTOR_LOSS * roots.real) & is_thin)).sum(axis=1)
    return index, (index > 0) & (conducts < weight.sum(axis=1) / 2)
