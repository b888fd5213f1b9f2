"""Fourier transforms for fields that go as exp(-iωt). numpy's sign is reversed only here."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from thzstack.arrays import Complexes, Floats, complex_exp

# Bounds the memory that one block of the kernel takes.
_BLOCK_ELEMENTS = 1 << 19
_MAX_FACTORED_ROWS = 6  # for more, it pays to build the kernel
_FOLDED_VALUES = (
    1 << 14
)  # from this many rows times points, folding a sum repays its further passes
_FOLDED_POINTS = 96  # and only for a sum of at least this many points
_CACHED_KERNELS = 6  # the grids on which the stages of one fit work
_UNEVEN = 1e-9  # THz or ps from an even grid; far more than the rounding of one
# The cepstrum is this many times as long as the spectrum, so that it hardly wraps round.
_CEPSTRUM_PADDING = 8
# Conductors have no index at zero frequency, so that bin takes the next one's over this.
_ZERO_BIN_DIVISOR = 1000


def fast_size(least: int) -> int:
    """Return a quick FFT length of at least ``least``: 4, 5 or 6 times a power of two."""
    unit = 1 << max(0, (least - 1).bit_length() - 3)
    return next(factor * unit for factor in (4, 5, 6, 8) if factor * unit >= least)


def grid_frequencies(size: int, step: float) -> Floats:
    """Return the frequencies in THz of the real FFT of ``size`` points, ``step`` ps apart."""
    return np.arange(size // 2 + 1) / (size * step)


def model_frequencies(grid: Floats) -> Floats:
    """Return an even grid of frequencies with its zero moved up a little.

    A conductor has no index at zero frequency.
    """
    return np.asarray(np.maximum(grid, grid[1] / _ZERO_BIN_DIVISOR))


def grid_spectrum(fields: Floats, size: int) -> Complexes:
    """Return Σ E exp(iωt) along the last axis, by an FFT of ``size`` points.

    The first point is at t = 0.
    """
    spectrum = np.fft.rfft(fields, size)
    return np.conjugate(spectrum, out=spectrum)


def grid_field(spectrum: Complexes | NDArray[np.complex64], size: int) -> Floats:
    """Return the ``size`` points in time that have this spectrum; :func:`grid_spectrum`
    reversed.
    """
    return np.fft.irfft(np.conjugate(spectrum), size)


def exact_spectrum(
    values: Floats, time: Floats, frequency: Floats, points: slice = slice(None)
) -> Complexes:
    """Return Σ values · exp(iωt) at any frequencies in THz, as (rows, frequencies).

    ``values`` is (rows, times), at the times ``time[points]`` in ps. The sum is direct, with no
    FFT.
    """
    if len(values) > _MAX_FACTORED_ROWS and time.size * frequency.size <= _BLOCK_ELEMENTS:
        is_long = values.shape[1] >= _FOLDED_POINTS and values.size >= _FOLDED_VALUES
        if is_long and _is_evenly_spaced(time):
            return _folded_sums(values, time, frequency, points)
        kernel = _cached_kernel(time.tobytes(), frequency.tobytes())[points]
        return np.asarray((values @ kernel.view(float)).view(complex))
    # For a few rows, the kernel's two tables are applied in turn, and it is never built.
    is_factored = len(values) <= _MAX_FACTORED_ROWS and _is_evenly_spaced(frequency)
    width = _MAX_FACTORED_ROWS * math.isqrt(frequency.size) if is_factored else frequency.size
    block = max(64, _BLOCK_ELEMENTS // width)
    if is_factored and time.size <= block:
        coarse, fine = _cached_factors(time.tobytes(), frequency.tobytes())
        return _factored_sums(values, coarse[points], fine[points])[:, : frequency.size]
    time = time[points]
    total = np.zeros((len(values), frequency.size), complex)
    for start in range(0, time.size, block):
        part = values[:, start : start + block]
        block_time = time[start : start + block]
        if is_factored:
            sums = _factored_sums(part, *_kernel_factors(block_time, frequency))
            total += sums[:, : frequency.size]
        else:
            total += (part @ fourier_kernel(block_time, frequency).view(float)).view(complex)
    return total


def _folded_sums(values: Floats, time: Floats, frequency: Floats, points: slice) -> Complexes:
    """Return :func:`exact_spectrum` on an even time axis, with half of its multiplications.

    About the middle of the ``points``, the values' even part needs only the cosines, and their odd
    part only the sines.
    """
    half, has_middle = divmod(values.shape[1], 2)
    step = (time[-1] - time[0]) / (time.size - 1)
    # Sums of many lengths share a table, which is not much longer than the longest needs.
    count = 1 << half.bit_length()
    cosines, sines = _cached_half_kernel(step, count, frequency.tobytes(), has_middle)
    later, earlier = values[:, half:], values[:, ::-1][:, half:]
    sums = np.empty((len(values), frequency.size), complex)
    sums.real = (later + earlier) @ cosines[: later.shape[1]]
    sums.imag = (later - earlier) @ sines[: later.shape[1]]
    sums *= np.exp(1j * np.pi * frequency * time[points][[0, -1]].sum())
    return sums


@functools.lru_cache(maxsize=4 * _CACHED_KERNELS)  # a grid needs several lengths, odd and even
def _cached_half_kernel(
    step: float, count: int, frequency: bytes, has_middle: int
) -> tuple[Floats, Floats]:
    """Return cos ωt and sin ωt as (times, frequencies), with t counted from the middle of a sum.

    There are ``count`` times, ``step`` ps apart. The frequencies in THz come as the bytes of their
    array. If the sum ``has_middle``, a point at t = 0, that point counts half in either half.
    """
    from_middle = step * (np.arange(count) + (0 if has_middle else 0.5))
    kernel = fourier_kernel(from_middle, np.frombuffer(frequency))
    if has_middle:
        kernel[0] /= 2
    return kernel.real.copy(), kernel.imag.copy()


def _factored_sums(values: Floats, coarse: Complexes, fine: Complexes) -> Complexes:
    """Return the Fourier sums of ``values`` (rows, times), from the kernel's two tables.

    The tables are those of :func:`_kernel_factors`. The result may run a little past the last
    frequency of their grid.
    """
    return np.asarray((values[:, None] * coarse.T) @ fine).reshape(len(values), -1)


@functools.lru_cache(maxsize=_CACHED_KERNELS)
def _cached_factors(time: bytes, frequency: bytes) -> tuple[Complexes, Complexes]:
    """Return the two tables whose product is exp(iωt), and keep them for the next call.

    The times in ps and the frequencies in THz come as the bytes of their arrays, which can be
    hashed. One fit transforms its two traces on the same grid many times, cut at different times.
    """
    return _kernel_factors(np.frombuffer(time), np.frombuffer(frequency))


@functools.lru_cache(maxsize=_CACHED_KERNELS)
def _cached_kernel(time: bytes, frequency: bytes) -> Complexes:
    """Return the Fourier matrix exp(iωt), and keep it for the next call.

    The times in ps and the frequencies in THz come as the bytes of their arrays, which can be
    hashed. All traces of a series, wherever they are cut off, sum over a part of the same matrix.
    """
    return fourier_kernel(np.frombuffer(time), np.frombuffer(frequency))


def fourier_kernel(time: Floats, frequency: Floats) -> Complexes:
    """Return the matrix exp(iωt), as (times, frequencies), for t in ps and frequencies in THz.

    Each row is also the factor by which a delay of t multiplies a spectrum.
    """
    if not _is_evenly_spaced(frequency):
        return complex_exp(np.asarray(2j * np.pi * np.outer(time, frequency)))
    coarse, fine = _kernel_factors(time, frequency)
    return (coarse[:, :, None] * fine[:, None]).reshape(time.size, -1)[:, : frequency.size]


def _is_evenly_spaced(grid: Floats) -> bool:
    """True if the frequencies or times are evenly spaced, apart from rounding."""
    step = (grid[-1] - grid[0]) / max(grid.size - 1, 1)
    return bool(np.abs(grid - grid[0] - step * np.arange(grid.size)).max() < _UNEVEN)


def _kernel_factors(time: Floats, frequency: Floats) -> tuple[Complexes, Complexes]:
    """Return exp(iωt) at coarse and at fine steps of an even grid of frequencies.

    At each time, the outer product of the two is the whole kernel, which spares most of the
    exponentials. Each is (times, about the square root of the number of frequencies).
    """
    count = frequency.size
    angle = 2j * np.pi * time
    step = (frequency[-1] - frequency[0]) / max(count - 1, 1)
    fine_count = math.isqrt(count - 1) + 1
    coarse_count = math.ceil(count / fine_count)
    coarse = _geometric_series(
        np.exp(angle * frequency[0]), np.exp(angle * step * fine_count), coarse_count
    )
    fine = _geometric_series(np.ones_like(angle), np.exp(angle * step), fine_count)
    return coarse, fine


def _geometric_series(first: Complexes, ratio: Complexes, count: int) -> Complexes:
    """Return first · ratio^j for j from 0 to ``count`` − 1, with a row for each element."""
    table = np.empty((first.size, count), complex)
    table[:, 0], table[:, 1:] = first, ratio[:, None]
    return np.cumprod(table, axis=1, out=table)


def cepstrum_size(count: int) -> int:
    """Return the padded FFT length for the cepstrum of ``count`` frequency bins.

    :func:`minimum_phase` uses it to compute the Kramers-Kronig phase from a magnitude.
    """
    return fast_size(_CEPSTRUM_PADDING * count)


def minimum_phase(log_magnitude: Floats) -> Floats:
    """Return the Kramers-Kronig (minimum) phase of a spectrum from ln of its modulus.

    The last axis holds evenly spaced frequencies from 0 THz, and the phase is in radians. It is
    computed by the cepstrum. The modulus is taken as constant above the last frequency.
    """
    count = log_magnitude.shape[-1]
    size = cepstrum_size(count)
    cepstrum = np.fft.irfft(log_magnitude - log_magnitude[..., -1:], size)
    cepstrum[..., 0], cepstrum[..., size // 2 :] = 0, 0
    return 2 * grid_spectrum(cepstrum, size).imag[..., :count]
