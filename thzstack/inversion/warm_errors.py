"""The errors of a fast fit, carried over from the full fit of a similar trace.

An error δ of ln TF moves a root by δ / s, where s = d ln TF / dñ. The phase of s ripples with the
echoes, so it differs between two traces. Three kinds of error are carried over:

- The sample's noise scales with the trace's own noise, and with |s₀ / s|².
- A drift is the same δ for every trace, so its shift of the root is multiplied by s₀ / s.
  In transmission, so is the defocusing of the beam, which counts as a drift here.
- Any other error is kept, and grows where |s| is smaller than the full fit's |s₀|.

Single precision is ample for an error bar, and takes less than half the time.
"""

from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats, Integers, squared_magnitude
from thzstack.checks.subjects import Assessment
from thzstack.experiment.instrument_parameters import DELAY, GAIN, SPREAD
from thzstack.uncertainty.budget import Budget, Variance
from thzstack.uncertainty.condensed import condense


class _Level(NamedTuple):
    """The stated or the total error of the full fits, less the sample's noise, in parts.

    ``names`` are those of the arrays for the real part's error, the imaginary part's and their
    correlation. The drifts are one ``shift`` of the root, along the long axis of their ellipse, and
    a variance ``around`` it in every direction. That shift is None if no drift counts here.
    """

    names: tuple[str, str, str]
    shift: Complexes | None
    around: Floats
    others: Variance


@attrs.frozen(eq=False)
class WarmErrors:
    """The errors of some full fits, split by how they carry over. Arrays are (fits, frequencies).

    ``arrays`` is their condensed budget. ``sample_noise`` and ``all_noise`` are the variances of
    either part of the root, from the sample's trace and from both traces.
    """

    arrays: dict[str, Any]
    sample_noise: Floats
    all_noise: Floats
    levels: tuple[_Level, _Level]

    @classmethod
    @np.errstate(all="ignore")  # a point without a root has no finite error
    def of(cls, assessment: Assessment, sample_variance: Floats) -> Self:
        """Split the errors of some fits into noise, drift and the rest, for use on like traces.

        ``sample_variance`` is the mean square error of each root from the sample trace's noise.
        """
        prepared, budget = assessment.prepared, assessment.budget
        sources = [DELAY.source, GAIN.source]
        if prepared.model.terms.one_way:
            sources.append(SPREAD.source)
        # Matched echoes follow a drift, which then reaches the root without their ripple.
        ripples = np.ones((len(assessment.root), 1), bool)
        for mismatch in prepared.inspection.mismatches if prepared.model.terms.one_way else ():
            ripples &= ~mismatch.is_matched[:, None]

        def level(names: tuple[str, str, str], parts: Budget, whole: Variance) -> _Level:
            """Split the variance ``whole`` of a budget's ``parts`` into drift and the rest."""
            drifts = parts.only(*sources)
            drift = drifts.variance().times(ripples.astype(complex))
            others = whole - drift - Variance.circular(sample_variance)
            shift = np.sqrt(drift.real - drift.imag + 2j * drift.cross)
            around = np.maximum(drift.real + drift.imag - squared_magnitude(shift), 0) / 2
            others = Variance(*map(_single, (others.real, others.imag, others.cross)))
            return _Level(names, shift if drifts.parts else None, _single(around), others)

        stated = level(("real_std", "imag_std", "correlation"), budget.stated, assessment.stated)
        total = level(("real_total", "imag_total", "total_correlation"), budget, assessment.total)
        arrays = condense(
            budget, assessment.stated, assessment.total, assessment.point_errors, prepared.stack
        )
        noises = _single(sample_variance / 2), _single(assessment.noise_std**2 / 2)
        return cls(arrays, *noises, (stated, total))

    @np.errstate(all="ignore")  # a simulated trace may have no noise
    def carried(
        self, starts: Integers, noise_ratio: Floats, slope_ratio: Complexes
    ) -> dict[str, Any]:
        """Return the errors of quickly fitted traces, scaled from those of similar full fits.

        They are the arrays of a series' result, by name. ``starts`` numbers the full fit from which
        each trace began. ``noise_ratio`` is the variance that the trace's noise gives ln TF, over
        that of its full fit. ``slope_ratio`` is the full fit's d ln TF / dñ over the trace's own.
        """
        sensitivity_ratio = _single(np.abs(slope_ratio)) ** 2
        growth = np.maximum(sensitivity_ratio, 1)
        noise = self.sample_noise[starts] * _single(noise_ratio) * sensitivity_ratio
        errors: dict[str, Any] = {}
        for names, shift, around, others in self.levels:
            real, imag, cross = (part * growth for part in _parts_of(others, starts))
            variance = Variance(real + noise, imag + noise, cross)
            if shift is not None:
                turned, circular = shift[starts] * slope_ratio, around[starts] * sensitivity_ratio
                in_n, in_k = _single(turned.real), _single(turned.imag)
                variance += Variance(in_n**2 + circular, in_k**2 + circular, in_n * in_k)
            summary = variance.real_std, variance.imag_std, variance.correlation
            errors |= zip(names, summary, strict=True)
        errors |= {name: self.arrays[name][starts] for name in self.arrays.keys() - errors.keys()}
        if "thickness_shift" in errors:  # as its variance has, so that smoothing still knows it
            errors["thickness_shift"] = errors["thickness_shift"] * np.sqrt(growth)
        from_reference = np.maximum(self.all_noise - self.sample_noise, 0)[starts] * growth
        noise_growth = np.sqrt((noise + from_reference) / self.all_noise[starts])
        noise_growth[np.isnan(noise_growth)] = 1
        for name in ("point_std", "independent_std"):
            errors[name] *= noise_growth
        return errors


def _single(values: Floats) -> Any:
    """Return the values in single precision."""
    return np.asarray(values, np.float32)


def _parts_of(variance: Variance, rows: Integers) -> tuple[Floats, Floats, Floats]:
    """Return some rows of the real part's variance, the imaginary part's, and their covariance."""
    return variance.real[rows], variance.imag[rows], variance.cross[rows]
