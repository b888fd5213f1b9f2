"""The sign of an ellipsometer's p trace, from the traces.

Negating ρ turns a half-space's loss into gain. With layers, it spoils the pattern of echoes.
"""

from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Floats, squared_magnitude
from thzstack.echoes.models import EchoModel
from thzstack.echoes.spectra import spectra_of
from thzstack.echoes.stack_pair import StackPair
from thzstack.geometry.base import Correction
from thzstack.geometry.ellipsometry import SIGN_TURNED, SIGN_UNDETERMINED
from thzstack.geometry.reflection import is_bare
from thzstack.instrument.drift import Drift
from thzstack.preparation.delay_fit import fit_delay
from thzstack.roots.constant_index import constant_index, table_frequencies
from thzstack.traces.sweep import Pair

# Radians of ρ's phase that no delay between the traces explains, from which a loss is plain.
_PLAIN_LOSS = 0.03
# No flat, clear solid that reflects enough to be measured has a lower index.
_LOWEST_INDEX = 1.3
# One sign wins if the other's misfit is this many times larger.
_BETTER_BY = 3.0
# Each misfit is first raised by the fraction of the energy that a smooth index may miss of a true
# sample, such as a metal film.
_PLAIN_RESIDUAL = 1e-3


@np.errstate(all="ignore")
def find_signs(pair: Pair, stacks: StackPair, echoes: EchoModel) -> Drift:
    """Return a sign correction for each p-polarised trace of an ellipsometer.

    A trace that is upside down gets a gain of −1. One whose sign the data cannot tell is left as it
    is, with a warning.
    """
    if is_bare(stacks.first_optics[0]):
        votes = _half_space_signs(pair, stacks, echoes)
    else:
        kept, turned = _misfits_by_sign(pair, stacks, echoes) + _PLAIN_RESIDUAL
        votes = np.select([turned > _BETTER_BY * kept, kept > _BETTER_BY * turned], [1, -1], 0)
    by_vote = {
        1: Correction(),
        -1: Correction(gain=-1.0, note=SIGN_TURNED),
        0: Correction(warning=SIGN_UNDETERMINED),
    }
    return Drift(tuple(by_vote[int(np.nan_to_num(vote))] for vote in votes))


def _half_space_signs(pair: Pair, stacks: StackPair, echoes: EchoModel) -> Floats:
    """Return the sign, ±1, that makes each measured ρ = r_p / r_s physically possible.

    The sample is a bare half-space, for which the absence of gain requires Im ρ ≤ 0. If no loss is
    evident, the sign that gives a plausible refractive index is chosen. The result is 0 for a trace
    where that does not decide either.
    """
    frequency = table_frequencies(stacks, pair)
    window = echoes.window(pair, stacks)
    spectra = spectra_of(pair, window, frequency)
    weight = squared_magnitude(spectra.reference.spectrum)
    ratio = np.nan_to_num(spectra.transfer)
    loss = -np.sin(np.angle(ratio))

    def mean(values: Floats) -> Floats:
        """Return each row's mean over frequency, weighted by the reference's power."""
        return np.asarray((weight * values).sum(axis=1) / weight.sum(axis=1))

    # A delay adds a phase in proportion to frequency, which leaves a straight line's intercept.
    centred = frequency - mean(frequency)[:, None]
    intercept = mean(loss) - mean(frequency) * mean(loss * centred) / mean(centred**2)
    is_plain = (np.abs(intercept) > _PLAIN_LOSS) & (intercept * mean(loss) > 0)
    optics = stacks.optics(frequency, echoes.chains(stacks, window))
    kept, turned = (
        mean(np.abs(stacks.geometry.guesses(*optics, sign * ratio, loss)[0])) > _LOWEST_INDEX
        for sign in (1, -1)
    )
    return np.where(is_plain, np.sign(intercept), 1.0 * kept - turned)


def _misfits_by_sign(pair: Pair, stacks: StackPair, echoes: EchoModel) -> Floats:
    """Return the misfit of a model to the sample's trace as recorded and as inverted.

    The model has a fitted delay, gain and index, which varies slowly with frequency. The misfit is
    the fraction of the measured energy that it leaves unexplained, and tells whether an
    ellipsometer's trace has the wrong sign. The result is (2, measurements): as recorded, and then
    inverted.
    """
    misfits = []
    for sign in (1, -1):
        geometry: Any = stacks.geometry
        signed = attrs.evolve(stacks, geometry=attrs.evolve(geometry, sign=sign), spread=0.0)
        start = constant_index(pair, signed, echoes, Drift())
        assert start is not None
        frequency = table_frequencies(signed, pair)
        no_delay = np.zeros(len(pair))
        misfits.append(
            fit_delay(pair, signed, echoes, frequency, start[:, 0], no_delay, passive=True).missed
        )
    return np.array(misfits)
