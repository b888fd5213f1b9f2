"""Splitting a spectrum into its smooth part and its ripple, for every row at once."""

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats, Integers
from thzstack.traces.fourier import fast_size

# The kernel's standard deviation, in periods of the ripple. It lets 2 % of that ripple through.
_WIDTH = 0.45
# Each pass smooths what the last left, which takes out slopes and curvature, at the ends too.
_PASSES = 3
_MIN_WEIGHT = 1e-8  # of the largest, so that rounding does not fill the gaps


@attrs.frozen(eq=False)
class Smoother:
    """A weighted Gaussian mean over an even grid of frequencies. Arrays are (rows, ...)."""

    weight: Floats
    window: Floats  # the kernel's Fourier transform
    total_weight: Floats  # under the kernel, at each frequency

    @classmethod
    def of(cls, weight: Floats, step: float, delay: Floats) -> "Smoother":
        """Return a weighted Gaussian running mean over frequency that removes echo ripple.

        It smooths away the ripple of signals that come ``delay`` ps or more after the main pulse.
        There is one delay for all spectra, or one for each. ``weight`` is each point's weight in
        the mean, as (spectra, frequencies), at frequencies ``step`` THz apart.
        """
        # On this grid, a delay beyond half of 1/step looks like a shorter one before the pulse.
        delay = np.maximum(np.minimum(delay, 1 / step - delay), 0.1 * delay)
        size = fast_size(2 * weight.shape[1])
        offsets = np.fft.fftfreq(size, 1 / size) * step
        kernel = np.exp(-0.5 * (offsets * np.reshape(delay, (-1, 1)) / _WIDTH) ** 2)
        window = np.fft.fft(kernel / kernel.sum(axis=1, keepdims=True)).real
        weight = weight / np.maximum(weight.max(axis=1, keepdims=True), 1e-300)
        total_weight = np.maximum(_convolved(weight, window).real, _MIN_WEIGHT)
        return cls(weight, window, total_weight)

    def rows(self, rows: Integers) -> "Smoother":
        """Return the smoother for the spectra numbered ``rows`` alone."""
        window = self.window if len(self.window) == 1 else self.window[rows]
        return Smoother(self.weight[rows], window, self.total_weight[rows])

    def mean(self, values: Complexes | Floats) -> Complexes:
        """Return the weighted running mean of ``values``, which are (..., rows, frequencies)."""
        return (
            _convolved(np.where(self.weight > 0, values, 0) * self.weight, self.window)
            / self.total_weight
        )

    def ripple(self, values: Complexes) -> Complexes:
        """Return ``values`` without their smooth part, the running mean over frequency.

        They are (..., spectra, frequencies). The running mean is subtracted repeatedly.
        """
        for _ in range(_PASSES):
            values = values - self.mean(values)
        return values


def _convolved(values: Complexes | Floats, window: Floats) -> Complexes:
    """Return ``values`` convolved with the kernel whose Fourier transform is ``window``."""
    spectrum = np.fft.fft(values, window.shape[1])
    spectrum *= window
    return np.asarray(np.fft.ifft(spectrum)[..., : values.shape[-1]], complex)
