"""The delay that makes a half-space's reflection causal.

A misplaced mirror multiplies r by exp(iωt). For each trial t, r is inverted to a permittivity, and
that is fitted by a sum of relaxations and resonances with no negative weight, which is what a
causal, passive medium is. Loss far above the band can pass for a small delay, so the estimate
assumes none, and the doubt spans every delay that fits once such loss is allowed.
"""

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.optics.fresnel import half_space_indices

_TRIALS = np.linspace(-0.5, 0.5, 51)  # ps; 75 um of air either way
_LEAST_NOISE = 3e-4  # no instrument repeats better than this
_NEAR, _FAR = 1.5, 30.0  # times the band's top: where the two sets of terms end


def causal_delay(
    frequency: Floats,
    reflection: Complexes,
    noise: Floats,
    front: Complexes,
    transverse: Floats,
    p_polarized: bool,
) -> tuple[float, float]:
    """The delay in ps that ``reflection`` holds beyond its causal phase, and its doubt."""
    from scipy.optimize import brentq, minimize_scalar

    test = _Test(
        frequency, reflection, np.hypot(noise, _LEAST_NOISE), front, transverse, p_polarized
    )
    near, far = _passive_terms(frequency, _NEAR), _passive_terms(frequency, _FAR)
    far, step = np.hstack([near, far]), _TRIALS[1] - _TRIALS[0]
    coarse = np.array([test.misfit(delay, near) for delay in _TRIALS])
    start = _TRIALS[coarse.argmin()]
    best = minimize_scalar(
        test.misfit, bounds=(start - step, start + step), args=(near,), options={"xatol": 1e-5}
    )
    # Two standard deviations. A misfit beyond the noise is systematic, and averages out far less.
    least = test.misfit(best.x, far)
    allowed = least + max(
        4.0, least / 2 if least > 3 * frequency.size else 2 * least / frequency.size
    )
    reach = 0.0
    for sign in (-1, 1):
        inner, outer = 0.0, step / 4
        while outer < 1 and test.misfit(best.x + sign * outer, far) < allowed:
            inner, outer = outer, 2 * outer
        if outer < 1:
            outer = brentq(
                lambda gap, s=sign: test.misfit(best.x + s * gap, far) - allowed,
                inner,
                outer,
                xtol=1e-4,
            )
        reach = max(reach, outer)
    rivals = np.abs(_TRIALS[coarse < allowed] - best.x)
    return float(best.x), float(max(reach, rivals.max(initial=0)) / 2)


@attrs.frozen(eq=False)
class _Test:
    frequency: Floats
    reflection: Complexes
    noise: Floats
    front: Complexes
    transverse: Floats
    p_polarized: bool

    def misfit(self, delay: float, terms: Complexes) -> float:
        """χ² of the best passive medium, once ``delay`` is taken out."""
        from scipy.optimize import nnls

        reflection = self.reflection * np.exp(-2j * np.pi * self.frequency * delay)
        roots, nudged = (self._permittivities(reflection * factor) for factor in (1, 1 + 1e-6))
        columns = np.arange(self.frequency.size)
        picks = [np.full(columns.size, root) for root in range(len(roots))]
        if len(roots) > 1:
            picks.append((roots.imag / np.abs(roots)).argmax(axis=0))
        misfits = []
        for pick in picks:
            weight = 1e-6 / (np.abs(nudged - roots)[pick, columns] * self.noise)
            design, target = terms * weight[:, None], (roots[pick, columns] - 1) * weight
            design = np.vstack([design.real, design.imag])
            design /= np.linalg.norm(design, axis=0)
            misfits.append(
                2 * nnls(design, np.r_[target.real, target.imag], maxiter=20_000)[1] ** 2
            )
        return float(min(misfits))

    def _permittivities(self, reflection: Complexes) -> Complexes:
        return np.square(
            half_space_indices(reflection, self.front, self.transverse, self.p_polarized)
        )


def _passive_terms(frequency: Floats, reach: float) -> Complexes:
    """Susceptibilities, one a column, whose losses lie below ``reach`` times the band's top."""
    f, low, high = frequency[:, None], frequency[0], frequency[-1]
    rates = np.geomspace(low / 10, reach * high, 24)
    # A resonance far above the band has no loss within it, and only bends the permittivity.
    terms = [np.ones_like(f), f**2, 1j / f, 1 / (rates - 1j * f), -1 / (f * (f + 1j * rates))]
    if reach > _NEAR:
        centres = np.geomspace(high, reach * high, 10)
        terms += [1 / (centres**2 - f**2 - 1j * width * centres * f) for width in (0.1, 0.5, 1.4)]
    else:
        for count in (8, 24, 72):
            centres = np.linspace(low, 1.2 * high, count)
            terms.append(1 / (centres**2 - f**2 - 2j * (centres[1] - centres[0]) * f))
    return np.hstack(terms).astype(complex)
