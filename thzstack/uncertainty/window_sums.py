"""Sums over a window that slides along frequencies, which need not be evenly spaced.

On an even grid, Σ_j K(f_j − f_i) y_j is a correlation. A spectrum may have gaps or uneven steps.
Each of its values is then shared between the two nearest cells of a fine, even grid, in proportion
to its nearness, and each sum is interpolated back. That only replaces the kernel K by its linear
interpolant, so the error is of second order in the cell's size.
"""

from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import NDArray

from thzstack.arrays import Floats
from thzstack.traces.gaps import gap_steps, local_steps

# Frequencies count as evenly spaced if none is off by this fraction of a step, as by rounding.
_EVEN_FRACTION = 0.01
# With so many cells in a window's width, a smooth kernel is interpolated to about a part in 10,000.
_CELLS_PER_WIDTH = 128
# Even frequencies are shared between cells too if a width holds more of them than this, since the
# work of a direct sum grows as the square of their number.
_MAX_POINTS_PER_WIDTH = 4 * _CELLS_PER_WIDTH


@attrs.frozen(eq=False)
class SlidingWindow:
    """A window that reaches a fixed width to either side of each of some frequencies.

    Attributes
    ----------
    cell
        The step in THz of the even grid on which a kernel is given.
    offsets
        The distances from the window's middle at which a kernel is given, in cells.
    coverage
        The part of the band, in THz, for which each frequency stands.
    to_cells
        A sparse matrix (cells, frequencies) that shares each value between its two nearest cells,
        or None if the frequencies are the cells.
    """

    cell: float
    offsets: Floats
    coverage: Floats
    to_cells: Any = None

    @classmethod
    def along(cls, frequency: Floats, width: float) -> Self:
        """Return the window that reaches ``width`` THz to either side of each rising frequency."""
        even, step = np.linspace(frequency[0], frequency[-1], frequency.size, retstep=True)
        is_even = np.abs(frequency - even).max() < _EVEN_FRACTION * step
        are_cells = is_even and width <= _MAX_POINTS_PER_WIDTH * step
        cell = float(step) if are_cells else width / _CELLS_PER_WIDTH
        reach = int(width / cell)
        offsets = np.arange(-reach, reach + 1.0)
        if are_cells:
            return cls(cell, offsets, np.full(frequency.size, cell))
        return cls(cell, offsets, _coverage(frequency), _sharing_matrix(frequency, cell))

    def sums(self, values: NDArray[Any], kernel: Floats) -> NDArray[Any]:
        """Return Σ_j K(f_j − f_i) values_j for each frequency f_i, along the last axis.

        ``kernel`` holds K at the window's ``offsets``.
        """
        from scipy.ndimage import correlate1d

        if self.to_cells is None:
            return np.asarray(correlate1d(values, kernel, mode="constant"))
        in_cells = self.to_cells @ values.reshape(-1, values.shape[-1]).T
        at_cells = correlate1d(in_cells, kernel, axis=0, mode="constant")
        return np.asarray((self.to_cells.T @ at_cells).T.reshape(values.shape))


def _coverage(frequency: Floats) -> Floats:
    """Return the mean of the two steps beside each frequency, with any gap as a usual step."""
    steps = np.where(gap_steps(frequency), local_steps(frequency), np.diff(frequency))
    return np.asarray((np.r_[steps[0], steps] + np.r_[steps, steps[-1]]) / 2)


def _sharing_matrix(frequency: Floats, cell: float) -> Any:
    """Return the sparse matrix that shares a value at each frequency between two cells of a grid.

    The grid starts at the first frequency, and has steps of ``cell`` THz.
    """
    from scipy.sparse import csr_matrix

    upper_fraction, lower_cell = np.modf((frequency - frequency[0]) / cell)
    cells = np.r_[lower_cell, lower_cell + 1].astype(np.int64)
    points = np.tile(np.arange(frequency.size), 2)
    return csr_matrix((np.r_[1 - upper_fraction, upper_fraction], (cells, points)))
