"""The phase and the seed where a crystal splits the pulse in two.

The phase of two pulses together gives neither one's branch. But the transfer function is about
B + A exp(i (ω/c) d (n − n₀)), where B is what passes if the unknown is opaque, and A + B what
passes if it is the n₀ that it replaces. Both are known, and are taken out before unwrapping.
"""

import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.echoes.forward import ForwardModel
from thzstack.echoes.stack_pair import StackPair
from thzstack.geometry.base import responses_of
from thzstack.geometry.transmission import surroundings
from thzstack.optics.fresnel import forward_root, wavenumber
from thzstack.optics.single_pass import thin_film_admittance
from thzstack.sample.materials import Constant, Held, Material, checked_index
from thzstack.sample.multilayer import (
    Multilayer,
    filled,
    unknown_indices,
    with_indices,
)
from thzstack.sample.numeric import chain_of, optics_of
from thzstack.traces.fourier import (
    fast_size,
    grid_field,
    grid_frequencies,
    grid_spectrum,
    model_frequencies,
)
from thzstack.traces.pair import TracePair
from thzstack.traces.phase import Phase
from thzstack.traces.scans import Scans
from thzstack.traces.sweep import Sweep
from thzstack.traces.trace import resampled

# So absorbing that a nanometre of it passes nothing at any frequency that a pulse holds.
_OPAQUE_INDEX = 1 + 1e9j
# The time axis is this many times as long as the scans, so that late echoes die before they wrap.
_PADDING = 4
# In um. Tinkham's guess for a thicker layer could lie on another branch, and would then select it.
_MAX_FILM_THICKNESS = 15.0


def unknown_ray_of_sweep(sweep: Sweep, stacks: StackPair) -> Sweep:
    """Return the sweep of the ray through the unknown alone, as :func:`unknown_ray_alone` does."""
    beside, whole = (
        _filled_transfer(stacks, fill, sweep.frequency)
        for fill in (Constant(_OPAQUE_INDEX), unknown_indices(stacks.sample)[0].replaces)
    )
    ray = whole - beside + 1e-300
    return Sweep(sweep.frequency, (sweep.values - beside) / ray, sweep.noise / np.abs(ray))


def unknown_ray_alone(pair: TracePair, stacks: StackPair) -> TracePair:
    """Return traces whose transfer function is that of the ray through the unknown alone.

    A birefringent crystal splits the pulse into two rays. The field of the ray that does not meet
    the unknown is modelled, and taken out of both the reference and the sample. What is left is
    exp(i (ω/c) d (n − n₀)), whose phase can be unwrapped. Here n₀ is the index that the unknown
    replaces.
    """
    reference, sample = pair.reference.scans, pair.sample.scans
    step = min(reference.step, sample.step)
    start = min(reference.time[0], sample.time[0])
    time = start + step * np.arange(int((max(reference.end, sample.end) - start) / step) + 2)
    size = fast_size(_PADDING * time.size)
    frequency = model_frequencies(grid_frequencies(size, step))
    inside = (reference.time[0] <= time) & (time <= reference.end)
    clipped = np.clip(time, reference.time[0], reference.end)
    spectrum = grid_spectrum(resampled(reference.time, reference.fields, clipped) * inside, size)
    replaced = unknown_indices(stacks.sample)[0].replaces
    beside, whole = (
        grid_field(spectrum * _filled_transfer(stacks, fill, frequency), size)[:, : time.size]
        for fill in (Constant(_OPAQUE_INDEX), replaced)
    )
    rest = sample.fields - resampled(time, beside, sample.time)
    return TracePair.of(
        Scans.of(time, whole - beside, reference.taper), Scans.of(sample.time, rest, sample.taper)
    )


def _filled_transfer(stacks: StackPair, fill: Material, frequency: Floats) -> Complexes:
    """Return the modelled transfer function with ``fill`` as the unknown material.

    ``frequency`` is in THz. Tabulated materials keep their end values beyond their ranges, and
    values that are not finite are set to 0.
    """

    def extended(stack: Multilayer) -> Multilayer:
        """Return the stack with each material held constant beyond its range of frequencies."""
        return with_indices(
            stack, lambda index: Held(index) if isinstance(index, Material) else index
        )

    sample, reference = (
        optics_of(stack, frequency, chain_of(stack))
        for stack in map(extended, (filled(stacks.sample, fill), stacks.reference))
    )
    with np.errstate(all="ignore"):
        above, below = responses_of(stacks.geometry, sample, reference)
        return np.nan_to_num((above / below).values(), posinf=0, neginf=0)


def ray_guesses(model: ForwardModel, phase: Phase) -> list[Complexes]:
    """Return closed-form estimates of the unknown index of a birefringent crystal.

    The crystal splits the pulse into two rays, of which one sees that index. ``phase`` is the
    unwrapped phase of that ray alone. The first estimate assumes a single pass without echoes. For
    a thin film, Tinkham's formula gives a second.
    """
    frequency, measured = model.spectra.frequency, model.spectra.transfer
    replaced = checked_index(unknown_indices(model.stacks.sample)[0].replaces, frequency)
    with np.errstate(all="ignore"):
        beside = model.transfer.transfer(np.full(frequency.size, _OPAQUE_INDEX))
        ray = (measured - beside) / (model.transfer.transfer(replaced) - beside)
        log = np.log(np.abs(ray)) + 1j * phase.at(frequency, ray)
        depth = wavenumber(frequency) * model.branch_distance
        guesses = [replaced - 1j * log / depth]
        if model.stacks.through_unknown and model.branch_distance < _MAX_FILM_THICKNESS:
            film = 1j * thin_film_admittance(ray, surroundings(model.optics[0]))
            guesses.append(forward_root(replaced**2 + film / depth))
    return guesses
