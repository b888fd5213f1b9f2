"""Fourier transforms for fields that go as exp(-iωt). numpy's sign is reversed only here."""

import math

import numpy as np
from numpy.typing import NDArray

from thzstack.arrays import Complexes, Floats

# Bounds the memory that one block of the kernel takes.
_BLOCK_ELEMENTS = 1 << 19
# Up to this many rows, the two tables are applied in turn and the kernel is never built.
_FEW_ROWS = 6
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


def exact_spectrum(values: Floats, time: Floats, frequency: Floats) -> Complexes:
    """Σ values · exp(iωt) for each row, at any frequencies and times.

    On an even grid, the kernel is the outer product of two small tables, which spares most of the
    exponentials.
    """
    count = frequency.size
    step = (frequency[-1] - frequency[0]) / max(count - 1, 1)
    if np.abs(frequency - frequency[0] - step * np.arange(count)).max() > _UNEVEN:
        kernel = np.exp(2j * np.pi * np.outer(time, frequency))
        return np.asarray((values @ kernel.view(float)).view(complex))
    inner = math.isqrt(count - 1) + 1
    outer = -(-count // inner)
    few = len(values) <= _FEW_ROWS
    block = max(64, _BLOCK_ELEMENTS // (outer * (_FEW_ROWS if few else inner)))
    total = np.zeros((len(values), outer * inner), complex)
    for start in range(0, time.size, block):
        part, angle = values[:, start : start + block], 2j * np.pi * time[start : start + block]
        fine = _powers(np.ones_like(angle), np.exp(angle * step), inner)
        coarse = _powers(np.exp(angle * frequency[0]), np.exp(angle * (step * inner)), outer)
        if few:
            total += ((part[:, None] * coarse.T) @ fine).reshape(len(values), -1)
        else:
            kernel = (coarse[:, :, None] * fine[:, None]).reshape(angle.size, -1)
            total += (part @ kernel.view(float)).view(complex)
    return total[:, :count]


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
