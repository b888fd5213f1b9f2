"""The constant index that minimises Σ |E_ref|² |TF_mod − TF_exp|² over the band, by a grid scan.

It is the seed where a geometry has no closed form.
"""

import functools
from typing import NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats, squared_magnitude
from thzstack.echoes.cuts import ends_quietly
from thzstack.echoes.forward import Distortion, build_model
from thzstack.echoes.gates import Gate
from thzstack.echoes.models import EchoModel
from thzstack.echoes.spectra import GatedSpectra, Spectra, spectra_of
from thzstack.echoes.stack_pair import StackPair
from thzstack.echoes.window import EchoWindow
from thzstack.instrument.drift import Drift
from thzstack.optics.fresnel import wavenumber
from thzstack.optics.single_pass import branch_spacing
from thzstack.optics.transfer import TransferFunction
from thzstack.sample.multilayer import has_unknown_surface, unknown_slabs
from thzstack.sample.numeric import band_grid, chain_of
from thzstack.traces.pair import TracePair
from thzstack.traces.sweep import Pair, Sweep

# Bounds the work for each trial index.
_MAX_TABLE_FREQUENCIES = 160
# Bounds the number of trial values of n in the fine scan.
_MAX_FINE_TRIALS = 1200
# Trials in one batch, which bounds the memory.
_TRIALS_AT_ONCE = 100
#: A search for a transparent layer's n ends here, which covers dielectrics and semiconductors.
MAX_TRANSPARENT_INDEX = 12.0
_LOSSES = np.array([0.0, 0.3, 1.0, 3.0])  # nepers along the path, at the middle of the band
# The coarse scan of n is wide enough for half-spaces, metals and opaque layers.
_COARSE_N = np.geomspace(0.3, 300, 49)
# The losses tried with each of those, from a transparent medium to a metal.
_COARSE_K_OVER_N = np.array([0.0, 0.15, 0.5, 1.0, 2.5])
# Trials of the fine scan in each branch spacing, so that one nearly meets the echo's phase.
_TRIALS_PER_BRANCH = 8
# The fine scan's largest step in n. A thin layer's branches lie far apart, but its faces'
# reflection still changes much over a longer step.
_LONGEST_STEP = 0.25
# The band is widened to this factor either side of its centre, to tell the branches apart.
_WIDENING = 1.7
# Frequencies in each ripple of the latest recorded echo, so that no two delays look alike.
_FREQUENCIES_PER_CYCLE = 1.5
# A sweep gives no time by which its echoes have come, so more of its frequencies are taken.
_MAX_SWEEP_FREQUENCIES = 400
# The fewest frequencies, for a scan that leaves little time for echoes or an unknown that has none.
_MIN_TABLE_FREQUENCIES = 24
# A table of layers ends at the frequency below which this fraction of the reference's power lies.
# The rest cannot change which trial is best, but would multiply their number.
_TABLE_POWER = 0.995


def constant_index(
    pair: Pair, stacks: StackPair, echoes: EchoModel, drift: Drift
) -> Complexes | None:
    """Return the frequency-independent complex index that best fits each measurement.

    It is found by a grid search, after the ``drift`` between the scans is taken out, and is
    (measurements, 1). The result is None if the index is needed neither as a starting value nor to
    time the unknown layer's echoes.
    """
    times_gates = bool(unknown_slabs(stacks.sample)) and not stacks.through_unknown
    if not times_gates and (has_unknown_surface(stacks.sample) or _has_guesses(stacks)):
        return None
    stacks = attrs.evolve(stacks, spread=0.0) if stacks.spread else stacks  # too fine for a seed
    has_slab = bool(unknown_slabs(stacks.sample))
    # Each reference needs a table of its own.
    if has_slab and not isinstance(pair, Sweep) and len(pair.reference.scans) > 1:
        rows = range(len(pair))
        by_row = [_best_constant(pair.rows[row], stacks, echoes, drift.row(row)) for row in rows]
        return np.vstack(by_row)
    return _best_constant(pair, stacks, echoes, drift)


def _best_constant(pair: Pair, stacks: StackPair, echoes: EchoModel, drift: Drift) -> Complexes:
    """Return the constant index of a grid that fits each measurement best, as (measurements, 1).

    ``drift`` is taken out of the sample traces first. If the unknown is a layer, all measurements
    must share one reference trace.
    """
    has_slab = bool(unknown_slabs(stacks.sample))
    window = echoes.window(pair, stacks, drift.delay)
    frequency = strong_frequencies(stacks, pair) if has_slab else table_frequencies(stacks, pair)
    spectra = spectra_of(pair, window, frequency)
    grids = _trial_grids(stacks, frequency)
    weight = squared_magnitude(spectra.reference.spectrum)
    with np.errstate(all="ignore"):
        measured = spectra.transfer * np.exp(-drift.log(frequency))
    trials = np.concatenate([grid.ravel() for grid in grids])
    if not has_slab:
        # No echo's delay depends on the trial, so one model serves them all.
        model = build_model(stacks, echoes, window, spectra, Distortion()).transfer
        batches = (batch[:, None, None] for grid in grids for batch in grid)
        by_batch = [_model_costs(model, batch, measured, weight) for batch in batches]
        return _cheapest(trials, np.vstack(by_batch).T)
    if isinstance(pair, Sweep):
        table = _transfer_table(stacks, echoes, window, spectra, grids)
        return _cheapest(trials, _table_costs(table, measured, weight))
    costs = np.empty((len(pair), trials.size))
    # The table is the same for every row that does not need gates of its own.
    shared = ends_quietly(pair, window.sample_cut, window.reach / 2) & echoes.gated
    if shared.any():
        table = _transfer_table(stacks, echoes, *_reference_gates(pair, window, frequency), grids)
        costs[shared] = _table_costs(table, measured[shared], weight[shared])
    delays = np.broadcast_to(drift.delay, len(pair))
    for row in np.flatnonzero(~shared).tolist():
        table = trial_table(pair.rows[row], stacks, echoes, float(delays[row])).transfer
        costs[row] = _table_costs(table, measured[row, None], weight[row, None])[0]
    return _cheapest(trials, costs)


class TrialTable(NamedTuple):
    """The ``transfer`` function (indices, frequencies) of each constant index in ``trials``.

    ``spectra`` are the measured ones at the same frequencies.
    """

    trials: Complexes
    transfer: Complexes
    spectra: Spectra


# The search for a mirror's offset asks for the very table that has just given the constant index.
@functools.lru_cache(maxsize=1)
def trial_table(pair: Pair, stacks: StackPair, echoes: EchoModel, delay: float) -> TrialTable:
    """Return a grid of constant refractive indices, and each one's transfer function.

    The indices are candidates for the unknown material in ``stacks``, for the one measurement in
    ``pair``, whose sample's trace has drifted by ``delay`` ps. ``echoes`` says how echoes are
    modelled.
    """
    window = echoes.window(pair, stacks, delay)
    spectra = spectra_of(pair, window, strong_frequencies(stacks, pair))
    grids = _trial_grids(stacks, spectra.frequency)
    trials = np.concatenate([grid.ravel() for grid in grids])
    return TrialTable(trials, _transfer_table(stacks, echoes, window, spectra, grids), spectra)


def _has_guesses(stacks: StackPair) -> bool:
    """True if the geometry can estimate this stack's unknown in closed form.

    The answer does not depend on the data, so a made-up transfer function is used to ask.
    """
    frequency = band_grid(stacks.band)
    sample, reference = map(chain_of, stacks.both)
    transfer = np.full((1, frequency.size), 0.5 + 0j)
    with np.errstate(all="ignore"):
        optics = stacks.optics(frequency, (sample, reference))
        return bool(list(stacks.geometry.guesses(*optics, transfer, transfer.imag)))


def _trial_grids(stacks: StackPair, frequency: Floats) -> list[Complexes]:
    """Return grids of constant complex indices n + ik to try for the unknown material.

    Each grid is one batch, of shape (values of k, values of n). A coarse set of values covers every
    kind of material. If the unknown has a thickness, a fine set also resolves its 2π branches at
    the highest ``frequency``, in THz.
    """
    distance = stacks.path.distance or 2 * max(
        (layer.thickness for layer in unknown_slabs(stacks.sample)), default=0.0
    )
    n = _COARSE_N
    trials = [(n, n * _COARSE_K_OVER_N[:, None])]
    if distance:
        step = min(
            float(branch_spacing(frequency[-1:], distance)[0]) / _TRIALS_PER_BRANCH, _LONGEST_STEP
        )
        n = np.arange(1.0, MAX_TRANSPARENT_INDEX, step)[:_MAX_FINE_TRIALS]
        k = _LOSSES[:, None] / (wavenumber(frequency).mean() * distance)
        trials.append((n, np.minimum(k, n)))
    return [
        (n + 1j * k)[:, first : first + _TRIALS_AT_ONCE]
        for n, k in trials
        for first in range(0, n.size, _TRIALS_AT_ONCE)
    ]


def _reference_gates(
    pair: TracePair, window: EchoWindow, frequency: Floats
) -> tuple[EchoWindow, Spectra]:
    """Return a time window and spectra that are computed from the reference alone.

    The reference trace is used in place of the sample trace too, and is cut where the first of the
    two scans ends. A model whose echoes are weighted with these results serves any sample whose
    echoes all lie well within its scan. ``frequency`` is in THz.
    """
    reference = pair.reference.scans
    cut = np.full(1, min(reference.end, pair.sample.scans.end))
    reach = cut - reference.onset
    gate = Gate.of(reference, frequency, cut, reach)
    whole = attrs.evolve(window.row(0), reference_cut=cut, sample_cut=cut, reach=reach)
    return whole, GatedSpectra(pair, gate, gate)


def _transfer_table(
    stacks: StackPair,
    echoes: EchoModel,
    window: EchoWindow,
    spectra: Spectra,
    grids: list[Complexes],
) -> Complexes:
    """Return the modelled transfer function for each constant index in ``grids``.

    Each grid is a 2-D array of complex indices to try for the unknown. The result is (all those
    indices in turn, frequencies), at the frequencies of ``spectra``. The echoes are timed by each
    index's real part, and cut off as ``window`` says.
    """
    parts = []
    for grid in grids:
        # Each trial's echoes are gated by its own delay, as if it were a row.
        trial_window = attrs.evolve(window, group_index=grid[0].real)
        model = build_model(stacks, echoes, trial_window, spectra, Distortion()).transfer
        with np.errstate(all="ignore"):
            values = model.transfer(grid[..., None])
        parts.append(np.broadcast_to(values, (*grid.shape, spectra.frequency.size)))
    return np.concatenate([part.reshape(-1, part.shape[-1]) for part in parts])


def _table_costs(table: Complexes, measured: Complexes, weight: Floats) -> Floats:
    """Return the misfit Σ weight |table − measured|² for each candidate index.

    ``table`` holds the modelled transfer function for each candidate refractive index, as
    (candidates, frequencies). The sum is over frequency, and the result is (measurements,
    candidates).
    """
    with np.errstate(all="ignore"):
        overlap = np.nan_to_num(weight * measured).view(float) @ table.view(float).T
        return np.asarray(
            weight @ squared_magnitude(table).T
            - 2 * overlap
            + np.nansum(weight * squared_magnitude(measured), axis=1, keepdims=True)
        )


def _model_costs(
    model: TransferFunction, trials: Complexes, measured: Complexes, weight: Floats
) -> Floats:
    """Return the misfit Σ weight |model − measured|² for each candidate index.

    ``trials`` holds the candidates, refractive indices that are constant in frequency, as
    (candidates, 1, 1). The modelled and measured transfer functions are compared in a sum over
    frequency, and the result is (candidates, measurements).
    """
    with np.errstate(all="ignore"):
        squares = squared_magnitude(model.transfer(trials) - measured)
        return np.broadcast_to((squares * weight).sum(axis=-1), (len(trials), len(measured)))


def _cheapest(trials: Complexes, costs: Floats) -> Complexes:
    """Return the candidate refractive index of least cost for each measurement.

    ``trials`` holds the candidates, and ``costs`` is (measurements, candidates). The result is
    (measurements, 1).
    """
    costs = np.fmin(costs, np.inf)
    return np.asarray(trials[costs.argmin(axis=1), None])


def table_frequencies(stacks: StackPair, pair: Pair, *, fine: bool = False) -> Floats:
    """Return the frequencies in THz at which a constant index is fitted to the data.

    They are evenly spaced over the band, widened to an octave or more. With ``fine``, or if a layer
    of the sample is unknown, they lie closely enough to tell apart any two delays within the scan.
    """
    low, high = stacks.band
    lowest, highest = stacks.span
    centre = np.sqrt(low * high)
    low = max(min(low, centre / _WIDENING), lowest)
    high = min(max(high, centre * _WIDENING), highest, pair.nyquist)
    if isinstance(pair, Sweep):
        return _even_sweep_frequencies(pair.frequency[pair.within((low, high))], (low, high))
    count = _FREQUENCIES_PER_CYCLE * (high - low) * pair.sample.scans.duration
    most = (
        _MAX_TABLE_FREQUENCIES if fine or unknown_slabs(stacks.sample) else _MIN_TABLE_FREQUENCIES
    )
    return np.linspace(low, high, int(np.clip(count, _MIN_TABLE_FREQUENCIES, most)))


def strong_frequencies(stacks: StackPair, pair: Pair) -> Floats:
    """Return the frequencies in THz for a table of trial indices, where the pulse is strong.

    They are spaced closely enough to tell apart any two delays within the scan. They cover the band
    of :func:`table_frequencies`, less its top, where the first reference has next to no power.
    """
    if isinstance(pair, Sweep):
        return table_frequencies(stacks, pair)
    low, high = table_frequencies(stacks, pair)[[0, -1]]
    in_band = (pair.frequency >= low) & (pair.frequency <= high)
    power_below = np.cumsum(pair.reference.power[0, in_band])
    if power_below.size > 1 and power_below[-1] > 0:
        last_strong = np.searchsorted(power_below, _TABLE_POWER * power_below[-1])
        high = np.clip(pair.frequency[in_band][last_strong], min(low * _WIDENING**2, high), high)
    count = _FREQUENCIES_PER_CYCLE * (high - low) * pair.sample.scans.duration
    return np.linspace(
        low, high, int(np.clip(count, _MIN_TABLE_FREQUENCIES, _MAX_TABLE_FREQUENCIES))
    )


def _even_sweep_frequencies(measured: Floats, band: tuple[float, float]) -> Floats:
    """Return evenly spaced frequencies across the ``measured`` ones, or else across the ``band``.

    If the measured ones are evenly spaced too, the result is among them.
    """
    if measured.size < 2:
        return np.linspace(*band, _MIN_TABLE_FREQUENCIES)
    kept = measured[:: 1 + measured.size // _MAX_SWEEP_FREQUENCIES]
    return np.linspace(kept[0], kept[-1], kept.size)
