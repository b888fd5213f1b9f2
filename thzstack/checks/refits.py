"""Checks that pose or solve the problem again."""

import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, squared_magnitude
from thzstack.checks.rows import RowWarnings, warn_rows
from thzstack.echoes.gates import Gate
from thzstack.geometry.ellipsometry import Ellipsometry
from thzstack.geometry.reflection import Reflection
from thzstack.inversion.assessment import Assessment
from thzstack.preparation.stages import PreparedScan
from thzstack.roots.descent import descend
from thzstack.roots.quality import RootQuality
from thzstack.sample.crystal import Uniaxial
from thzstack.sample.multilayer import has_unknown_sheet, unknown_slabs
from thzstack.traces.noise import NOISE_MARGIN
from thzstack.uncertainty.scan_end import LEAST_ROOM, SOONER, change_by_cut

_MOST_CHANGE = 0.05  # of the transfer function
_LEAST_ENERGY = 1e-4  # of a trace's; taking less than this from its end cannot change it so much
_REFERENCE_WEIGHT = 0.5
_RIVAL_STARTS = (1.05, 1.5, 2.5, 6.0)
_RIVAL_APART, _RIVAL_GAIN = 0.01, 0.01  # in n + ik, and in the problem's scale
_RIVAL_SHARE = 0.5  # of the valid points


def truncated_ringing(prepared: PreparedScan, found: Assessment) -> RowWarnings:
    """If ending the scan a little sooner moves the answer, the response outlasts the scan."""
    window, taper = prepared.window, prepared.pair.sample.scans.taper
    room = window.reach - prepared.model.terms.first_touch
    first, second = (taper * tapers for tapers in SOONER)
    rows = (room >= LEAST_ROOM * first) & found.valid.any(axis=1) & prepared.model.echoes.gated
    if not (rows := rows & _ends_loudly(prepared, first + taper)).any():
        return {}
    change = found.cut_change
    if change is None:
        change = change_by_cut(prepared, found.root, first)
    moved = _beyond_noise(prepared, found, change)
    rows &= moved > _MOST_CHANGE
    if (again := rows & (room >= LEAST_ROOM * second)).any():
        change = change_by_cut(prepared, found.root, second)
        rows &= ~again | (_beyond_noise(prepared, found, change) > _MOST_CHANGE)
    return warn_rows(
        rows,
        "response-cut-off",
        lambda row: (
            f"The sample's response is cut off by the end of the scan: ending it {first:.2g} ps "
            f"sooner changes the transfer function by {moved[row]:.0%} or more. Record a longer "
            "scan, or widen window; if an echo falls there, check the thicknesses."
        ),
    )


def _ends_loudly(prepared: PreparedScan, stretch: float) -> Flags:
    loud = np.zeros(len(prepared.pair), bool)
    for gate in (prepared.spectra.reference, prepared.spectra.sample):
        scans, cut = gate.scans, gate.cut[:, None]
        energy = (scans.level(cut - stretch, cut)[:, 0] * scans.peak) ** 2 * stretch / scans.step
        loud |= energy > _LEAST_ENERGY * scans.energy[:, -1]
    return loud


def _beyond_noise(prepared: PreparedScan, found: Assessment, change: Floats) -> Floats:
    """The rms of a change of ln TF beyond the noise, in each row."""
    used = found.valid & np.isfinite(change)
    excess = np.where(used, np.clip(change - NOISE_MARGIN * prepared.problem.noise, 0, 1), 0)

    # Only the strong part of the spectrum counts: narrow lines, as of humid air, always ring on.
    def rms(gate: Gate) -> Floats:
        power = squared_magnitude(gate.spectrum) * used
        total = np.maximum(power.sum(axis=1), 1e-300)
        return np.asarray(np.sqrt((power * excess**2).sum(axis=1) / total))

    # By the reference's strength too, or a sample that passes only low frequencies would hide it.
    spectra = prepared.spectra
    return np.maximum(rms(spectra.sample), _REFERENCE_WEIGHT * rms(spectra.reference))


def second_solution(prepared: PreparedScan, found: Assessment) -> RowWarnings:
    """In p polarisation, two passive half-spaces can reflect exactly alike."""
    if prepared.model.branch_distance or has_unknown_sheet(prepared.stack):
        return {}
    geometry = prepared.stacks.geometry
    # What is left is a crystal's extraordinary index, whose other roots lie on other branches.
    if any(isinstance(layer.index, Uniaxial) for layer in unknown_slabs(prepared.stacks.sample)):
        return {}
    is_s = isinstance(geometry, Reflection) and (geometry.polarization == "s" or not geometry.angle)
    if is_s or isinstance(geometry, Ellipsometry):
        return {}
    problem, warnings = prepared.problem, RowWarnings()
    for start in (*problem.guesses, *(np.full(found.root.shape, n + 0j) for n in _RIVAL_STARTS)):
        other = descend(problem, start)
        quality = RootQuality.of(problem, other)
        apart = np.abs(other - found.root) > _RIVAL_APART + NOISE_MARGIN * found.noise_std
        rival = (
            found.valid & quality.found & (quality.gain < _RIVAL_GAIN) & (other.real >= 1) & apart
        )

        def text(row: int, other: Complexes = other, rival: Flags = rival) -> str:
            return (
                f"A second passive index, with n near {np.median(other.real[row, rival[row]]):.3g}"
                ", fits the measurement as well as this one, and the data cannot tell them apart. "
                "Measure again in s polarization, or at another angle."
            )

        rows = rival.sum(axis=1) > _RIVAL_SHARE * found.valid.sum(axis=1)
        warnings = warn_rows(rows, "second-solution", text) | warnings
    return warnings
