"""The forward problem: the traces that a scan of a stack would record."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.checks.registry import warnings_about
from thzstack.checks.subjects import StatedStacks
from thzstack.echoes.stack_pair import StackPair
from thzstack.echoes.window import PULSE_LENGTH
from thzstack.errors import InputError, expect
from thzstack.geometry import traits
from thzstack.geometry.base import Geometry, responses_of
from thzstack.geometry.transmission import Transmission
from thzstack.limits import MAX_POINTS
from thzstack.optics.response import fraction_of
from thzstack.sample.layer import Sheet
from thzstack.sample.materials import Held, Material, as_material
from thzstack.sample.multilayer import (
    filled,
    graded_media,
    has_unknown,
    has_unknown_sheet,
    materials_of,
    with_indices,
)
from thzstack.sample.numeric import chain_of, optics_of
from thzstack.sample.stack import Stack
from thzstack.traces.fourier import (
    fast_size,
    grid_field,
    grid_frequencies,
    grid_spectrum,
    model_frequencies,
)
from thzstack.traces.measurement import Measurement
from thzstack.traces.trace import Trace
from thzstack.traces.window import TimeWindow, as_window
from thzstack.units import LIGHT_SPEED, real_number, whole_number
from thzstack.warning import announce

# Echoes later than the time axis wrap round to its start, so it is this many round trips long.
_AXIS_ROUND_TRIPS = 24
# In ps: leaves time for a thin sample's resonances to die away.
_MIN_AXIS_LENGTH = 1000.0
# Bounds the memory for very thick stacks.
_MAX_AXIS_POINTS = 1 << 21
# A generous index, at which a round trip is timed for the length of that axis.
_ASSUMED_INDEX = 4
# A pulse's steps count as even if its times lie within this fraction of a step of an even axis.
_EVEN_AXIS_SLACK = 0.05
# The axis is at least this many times as long as the pulse's scan.
_MIN_PADDING = 4


def gaussian_pulse(
    window: TimeWindow | Sequence[float] = (0.0, 30.0),
    step: float = 0.025,
    *,
    centre: float = 5.0,
    width: float = 0.2,
) -> Trace:
    """Return a single-cycle pulse: the derivative of a Gaussian.

    Parameters
    ----------
    window
        The scan: a :class:`TimeWindow`, or (start, stop) in ps.
    step
        The time step in ps.
    centre
        The time in ps at which the field crosses zero.
    width
        The Gaussian's standard deviation in ps. The spectrum peaks at 1 / (2π ``width``) THz.

    Returns
    -------
    Trace
        The pulse, with a peak of 1.
    """
    window = as_window(window)
    if min(real_number(step, "The step"), real_number(width, "The width")) <= 0:
        raise InputError("A pulse's step and width must be positive numbers of ps.")
    if window.duration / step >= MAX_POINTS:
        raise InputError(f"That is over the limit of {MAX_POINTS:,} points. Use a larger step.")
    time = window.start + step * np.arange(int(window.duration / step + 1e-9) + 1)
    scaled_time = (time - real_number(centre, "The centre")) / width
    return Trace(time, -scaled_time * np.exp((1 - scaled_time**2) / 2), source="simulated pulse")


def simulate(
    stack: Stack,
    index: Material | complex | None = None,
    pulse: Trace | None = None,
    *,
    geometry: Geometry | None = None,
    reference: Stack | None = None,
    noise: float = 0.0,
    seed: int = 0,
) -> Measurement:
    """Simulate the reference and sample traces of a stack, with every echo within the scan.

    Parameters
    ----------
    stack
        The sample, as given to :func:`extract`.
    index
        The true value of its unknown: an index, a material, or a sheet's conductance in siemens.
        Leave it out for a stack with no unknown, whose reference is then the front medium alone.
    pulse
        The incident pulse, on even time steps; by default :func:`gaussian_pulse`. The traces share
        its times, and the reference's first arrival stays where the pulse is. If a geometry of your
        own would then put the sample's before the scan, that one stays there instead.
    geometry, reference
        As for :func:`extract`.
    noise
        The standard deviation of white noise in each trace, relative to the reference's peak.
    seed
        The seed of that noise.

    Returns
    -------
    Measurement
        The two traces, on the pulse's times.

    Examples
    --------
    >>> import thzstack as ts
    >>> stack = ts.Stack([ts.Layer("slab", 500, ts.Unknown())])
    >>> scan = ts.simulate(stack, 2.0, noise=1e-4)
    >>> round(scan.delay, 2)  # (n - 1) d / c, in ps
    1.67
    """
    expect(stack, Stack, "stack")
    pulse = gaussian_pulse() if pulse is None else pulse
    expect(pulse, Trace, "pulse")
    if real_number(noise, "The noise") < 0:
        raise InputError(f"The noise is a standard deviation, so it cannot be {noise:g}.")
    step = pulse.window.duration / (pulse.time.size - 1)
    unevenness = np.abs(pulse.time - pulse.time[0] - step * np.arange(pulse.time.size)).max()
    if unevenness > _EVEN_AXIS_SLACK * step:
        raise InputError("The pulse's time steps are uneven. Resample it onto even ones.")
    if reference is None:
        is_changed = has_unknown(stack) or graded_media(stack)
        reference = filled(stack) if is_changed else Stack([], stack.front, stack.front)
    stacks = StackPair(_with_truth(stack, index), reference, geometry or Transmission())
    announce(warnings_about(StatedStacks(*stacks.both)))
    size = _axis_size(stack, pulse, step)
    spectrum = grid_spectrum(pulse.field, size)
    room = float(pulse.time[np.abs(pulse.field).argmax()] - pulse.time[0]) - PULSE_LENGTH
    sample, bare = (
        grid_field(spectrum * response, size)[: pulse.time.size]
        for response in _responses(stacks, grid_frequencies(size, step), room)
    )
    random = np.random.default_rng(whole_number(seed, "seed", 0))
    added = noise * np.abs(bare).max() * random.standard_normal((2, pulse.time.size))
    return Measurement(
        Trace(pulse.time, bare + added[0], source="simulated reference"),
        Trace(pulse.time, sample + added[1], source="simulated sample"),
    )


def _with_truth(stack: Stack, index: Material | complex | None) -> Stack:
    """Return the stack to simulate, with its unknown material replaced by ``index``.

    If the unknown is a conducting sheet, ``index`` is its conductance in siemens. It must be None
    exactly when the stack has no unknown, and the stack is then returned unchanged.
    """
    if (index is None) == has_unknown(stack):
        raise InputError("Give index, the unknown's true value, if and only if the stack has one.")
    if index is None:
        return stack
    if not has_unknown_sheet(stack):
        return filled(stack, index if isinstance(index, Material) else as_material(index))
    if isinstance(index, Material):
        raise InputError("A sheet's true value is its conductance. Give a number of siemens.")
    parts = [Sheet(part.name, index) if part.is_unknown else part for part in stack]
    return attrs.evolve(stack, layers=parts)


def _axis_size(stack: Stack, pulse: Trace, step: float) -> int:
    """Return an FFT length that is large enough for no echo to wrap round in time.

    ``step`` is the time step in ps. The length covers many round trips through ``stack``, up to a
    limit on the number of points, and is always several times that of ``pulse``.
    """
    round_trip = 2 * _ASSUMED_INDEX * stack.thickness / LIGHT_SPEED
    length = max(_MIN_AXIS_LENGTH, _AXIS_ROUND_TRIPS * round_trip)
    return fast_size(max(_MIN_PADDING * pulse.time.size, min(int(length / step), _MAX_AXIS_POINTS)))


def _held(index: Any) -> Any:
    """Return a material extended so that its index stays constant beyond its range.

    Outside the frequencies at which the material is known, it takes the value at the nearer end. An
    ``index`` that is not a material is returned unchanged.
    """
    return Held(index) if isinstance(index, Material) else index


def _responses(stacks: StackPair, frequency: Floats, room: float) -> list[Complexes]:
    """Return the sample's and the reference's complex response at each frequency, with all echoes.

    Both are shifted in time so that the reference's first arrival is not delayed. If a user's
    geometry brings the sample's over ``room`` ps sooner, that one is not delayed instead.
    """
    frequency = model_frequencies(frequency)
    optics = []
    for stack in stacks.both:
        held = with_indices(stack, _held)
        groups = [float(material.index(np.ones(1)).real.mean()) for material in materials_of(held)]
        chain = chain_of(held)
        optics.append(optics_of(held, frequency, chain, groups, band=(1.0, 1.0)))
    geometry = traits.with_mirror_changed(stacks.geometry, _held)
    sample, reference = responses_of(geometry, *optics)
    of_sample, of_reference = (fraction_of(side).path.delay for side in (sample, reference))
    is_too_soon = traits.crosses_layers(geometry) is None and of_reference - of_sample > room
    lead = -of_sample if is_too_soon else -of_reference
    return [sample.delayed(lead).values(), reference.delayed(lead).values()]
