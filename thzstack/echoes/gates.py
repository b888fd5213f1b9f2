"""The gates of the gated model: how much of each echo a scan recorded.

Let Ê[T] be the spectrum of a trace that is cut off at the time T. A copy of that trace which is
delayed by τ is recorded only up to T − τ, so its term in the model is weighted by

    g(τ) = Ê[T − τ] / Ê[T].
"""

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats, squared_magnitude
from thzstack.optics.terms import GroupIndices, Monomial, Terms
from thzstack.optics.transfer import Polynomial, TransferTerms, evaluate
from thzstack.traces.scans import Head, Scans

# The scan's noise is followed through the echoes in this many slices of time. An error bar needs no
# finer ones, and each costs a sum over the echoes.
_NOISE_SLICES = 4
# The length, in tapers, that the two tapers together take from the scan's noise.
_TAPER_LOSS = 1.2


@attrs.frozen(eq=False)
class OpenGate:
    """One side of a sweep, which records every echo. It has the methods of a :class:`Gate`."""

    spectrum: Complexes

    def weigh(self, terms: Terms, group_index: GroupIndices) -> dict[Monomial, Complexes]:
        """Sum the delayed pulses ``terms``, each with a weight of 1."""
        return terms.weighted(lambda delays: np.ones((1, delays.shape[1], 1)), group_index)

    def noise_gain(self, *_: object) -> float:
        """Return 1, since the model of a sweep does not depend on its noise."""
        return 1.0


@attrs.frozen(eq=False)
class Gate:
    """The reference's or the sample's traces, cut off at ``cut`` ps, with their ``spectrum``.

    ``cut`` and ``reach`` have a value for each row. ``reach`` is the longest delay in ps after
    which an echo still starts before the cut.
    """

    scans: Scans
    frequency: Floats
    cut: Floats
    reach: Floats
    spectrum: Complexes
    _head: Head

    @classmethod
    def of(cls, scans: Scans, frequency: Floats, cut: Floats, reach: Floats) -> "Gate":
        """Return the traces cut off at ``cut`` ps, with their spectra at ``frequency`` THz.

        ``reach`` is the longest delay in ps after which an echo still starts before the cut.
        """
        spectra, head = scans.spectra(frequency, cut[:, None])
        return cls(scans, frequency, cut, np.maximum(reach, 0), spectra[:, 0], head)

    @property
    def length(self) -> Floats:
        """The effective duration in ps of each cut trace, over which noise is collected.

        The tapers at its two ends count only in part.
        """
        end = np.minimum(self.cut, self.scans.end)
        length = end - self.scans.time[0] - _TAPER_LOSS * self.scans.taper
        return np.asarray(np.maximum(length, self.scans.taper)[:, None])

    def weigh(self, terms: Terms, group_index: GroupIndices) -> dict[Monomial, Complexes]:
        """Sum the delayed pulses ``terms``, each weighted by its fraction within the scan.

        The sum is a polynomial in factors that depend on the unknown index, and is returned as the
        coefficient of each monomial. ``group_index`` is the unknown material's, and sets the delays
        of the echoes in it.
        """
        return terms.weighted(self._recorded_fractions, group_index)

    def _recorded_fractions(self, delays: Floats) -> Complexes:
        """Return the recorded fraction g = Ê[T − τ] / Ê[T] of an echo at each delay τ in ps.

        Ê[T] is the spectrum of the trace when it is cut off at the time T. ``delays`` is (traces,
        echoes), and the result is (traces, echoes, frequencies). It is zero for an echo that starts
        after the cut.
        """
        if not delays.any():
            return np.ones((1, delays.shape[1], 1), complex)
        recorded = delays <= self.reach[:, None]
        count = int(recorded.sum(axis=1).max())
        first = 0 if delays[:, 0].any() else 1  # an undelayed pulse is recorded whole
        fractions = np.zeros((*recorded.shape, self.frequency.size), complex)
        fractions[:, :first] = 1
        if count > first:
            cuts = self.cut[:, None] - np.minimum(delays[:, first:count], self.reach[:, None])
            spectra, _ = self.scans.spectra(self.frequency, cuts, self._head)
            with np.errstate(all="ignore"):
                np.divide(spectra, self.spectrum[:, None], out=fractions[:, first:count])
            fractions[~recorded] = 0
        return fractions

    def noise_gain(
        self,
        both: TransferTerms,
        terms: Terms,
        gated: Polynomial,
        values: list[Complexes],
        group_index: GroupIndices,
    ) -> Floats | float:
        """Return the factor by which removing echoes scales a log spectrum's variance.

        Removing echoes adds delayed copies of the noise, and noise late in the scan has fewer
        copies within the scan than noise early in it.

        ``both`` is the modelled transfer function as a ratio of two sums of delayed pulses, and
        ``terms`` is the sum that acts on this trace. ``gated`` is that sum with each pulse weighted
        by its recorded fraction. It is a polynomial in quantities that depend on the unknown index,
        and ``values`` has those at the solution. ``group_index`` is the unknown material's, which
        sets its echoes' delays.
        """
        if not terms.delayed:
            return 1.0
        width = self.length / _NOISE_SLICES
        reach = self.reach[:, None]
        total = np.zeros(())
        for end in range(1, _NOISE_SLICES + 1):

            def slice_fraction(delays: Floats, end: int = end) -> Floats:
                """Return the fraction of a time slice that stays in the scan after each delay.

                The scan is divided into equal slices, and this one begins ``end`` slices before the
                scan's end. ``delays`` are in ps.
                """
                fraction = np.clip(end - delays / width, 0, 1) * (delays <= reach)
                return np.asarray(fraction)[..., None]

            polynomial = both.polynomial(terms.weighted(slice_fraction, group_index))
            total = total + squared_magnitude(evaluate(polynomial, values))
        return np.asarray(total / (_NOISE_SLICES * squared_magnitude(evaluate(gated, values))))
