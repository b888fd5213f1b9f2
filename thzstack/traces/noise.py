"""How much noise a trace carries at each frequency."""

import attrs

from thzstack.arrays import Complexes, Floats, interpolate_rows

#: A spectrum is above the noise where it exceeds this many standard deviations.
NOISE_MARGIN = 3.0


@attrs.frozen(eq=False)
class Noise:
    """The variance of a trace's spectrum, with one row for each trace.

    Attributes
    ----------
    frequency, density
        Additive noise: the variance for each ps of scan.
    riding
        The variance from jitter and laser noise. They scale with the pulse, so a longer scan adds
        no more of them, and they are the same at every frequency.
    pseudo_variance
        How the noise is split between amplitude and phase. It is the mean square of the complex
        noise over its variance, measured along the spectrum's own phase: +1 for pure amplitude
        noise, -1 for pure jitter, and 0 for noise that is added to the field.
    """

    frequency: Floats
    density: Floats
    riding: Floats | float = 0.0
    pseudo_variance: Complexes | None = None

    def variance_at(self, frequency: Floats, length: Floats | float) -> Floats:
        """For a spectrum that is taken over ``length`` ps of the scan."""
        return interpolate_rows(frequency, self.frequency, self.density) * length + self.riding

    def pseudo_variance_at(self, frequency: Floats) -> Complexes | float:
        if self.pseudo_variance is None:
            return 0.0
        return interpolate_rows(frequency, self.frequency, self.pseudo_variance)
