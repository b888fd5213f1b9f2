"""Fourier transforms for fields that go as exp(-iωt). numpy's sign is reversed only here."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from thzstack.arrays import Complexes, Floats, complex_exp

# Bounds the memory that one block of the kernel takes.
_BLOCK_ELEMENTS = 1 << 19
_FEW_ROWS = 6  # for more, it pays to build the kernel
_KEPT_KERNELS = 6  # the grids on which the stages of one fit work
_UNEVEN = 1e-9  # THz from an even grid; far more than the rounding of one
# The cepstrum is this many times as long as the spectrum, so that it hardly wraps round.
_CEPSTRUM_PADDING = 8


def fast_size(least: int) -> int:
    """The first of 4, 5 or 6 times a power of two that reaches ``least``."""
    unit = 1 << max(0, (least - 1).bit_length() - 3)
    return next(factor * unit for factor in (4, 5, 6, 8) if factor * unit >= least)


def grid_frequencies(size: int, step: float) -> Floats:
    return np.arange(size // 2 + 1) / (size * step)


def grid_spectrum(fields: Floats, size: int) -> Complexes:
    """Σ E exp(iωt) on the bins of ``size`` even steps, with t counted from the first point."""
    spectrum = np.fft.rfft(fields, size)
    return np.conjugate(spectrum, out=spectrum)


def grid_field(spectrum: Complexes | NDArray[np.complex64], size: int) -> Floats:
    """The inverse of :func:`grid_spectrum`."""
    return np.fft.irfft(np.conjugate(spectrum), size)


def exact_spectrum(
    values: Floats, time: Floats, frequency: Floats, points: slice = slice(None)
) -> Complexes:
    """Σ values · exp(iωt) for each row, at any frequencies. ``values`` are at ``time[points]``."""
    if len(values) > _FEW_ROWS and time.size * frequency.size <= _BLOCK_ELEMENTS:
        kernel = _kept_kernel(time.tobytes(), frequency.tobytes())[points]
        return np.asarray((values @ kernel.view(float)).view(complex))
    time, total = time[points], np.zeros((len(values), frequency.size), complex)
    # For a few rows, the kernel's two tables are applied in turn, and it is never built.
    is_factored = len(values) <= _FEW_ROWS and _is_even(frequency)
    width = _FEW_ROWS * math.isqrt(frequency.size) if is_factored else frequency.size
    block = max(64, _BLOCK_ELEMENTS // width)
    for start in range(0, time.size, block):
        part, own = values[:, start : start + block], time[start : start + block]
        if is_factored:
            coarse, fine = _tables(own, frequency)
            sums = (part[:, None] * coarse.T) @ fine
            total += sums.reshape(len(values), -1)[:, : frequency.size]
        else:
            total += (part @ _kernel(own, frequency).view(float)).view(complex)
    return total


@functools.lru_cache(maxsize=_KEPT_KERNELS)
def _kept_kernel(time: bytes, frequency: bytes) -> Complexes:
    """Every chunk of a series, and every cut of it, sums over a part of the same kernel."""
    return _kernel(np.frombuffer(time), np.frombuffer(frequency))


def _kernel(time: Floats, frequency: Floats) -> Complexes:
    if not _is_even(frequency):
        return complex_exp(np.asarray(2j * np.pi * np.outer(time, frequency)))
    coarse, fine = _tables(time, frequency)
    return (coarse[:, :, None] * fine[:, None]).reshape(time.size, -1)[:, : frequency.size]


def _is_even(frequency: Floats) -> bool:
    step = (frequency[-1] - frequency[0]) / max(frequency.size - 1, 1)
    return bool(np.abs(frequency - frequency[0] - step * np.arange(frequency.size)).max() < _UNEVEN)


def _tables(time: Floats, frequency: Floats) -> tuple[Complexes, Complexes]:
    """On an even grid, the kernel is their outer product, which spares most of the exponentials."""
    count, angle = frequency.size, 2j * np.pi * time
    step, inner = (frequency[-1] - frequency[0]) / max(count - 1, 1), math.isqrt(count - 1) + 1
    coarse = _powers(np.exp(angle * frequency[0]), np.exp(angle * step * inner), -(-count // inner))
    return coarse, _powers(np.ones_like(angle), np.exp(angle * step), inner)


def _powers(first: Complexes, ratio: Complexes, count: int) -> Complexes:
    table = np.empty((first.size, count), complex)
    table[:, 0], table[:, 1:] = first, ratio[:, None]
    return np.cumprod(table, axis=1, out=table)


def cepstrum_size(count: int) -> int:
    return fast_size(_CEPSTRUM_PADDING * count)


def minimum_phase(log_magnitude: Floats) -> Floats:
    """The Kramers-Kronig phase of ln|TF|, which is given on even bins from zero frequency.

    It is found by the cepstrum. The magnitude is held flat above its last bin.
    """
    count = log_magnitude.shape[-1]
    size = cepstrum_size(count)
    cepstrum = np.fft.irfft(log_magnitude - log_magnitude[..., -1:], size)
    cepstrum[..., 0], cepstrum[..., size // 2 :] = 0, 0
    return 2 * grid_spectrum(cepstrum, size).imag[..., :count]
