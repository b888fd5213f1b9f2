"""A ripple in n at the period of a layer's echo: the model puts that echo in the wrong place."""

from collections.abc import Mapping

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, squared_magnitude
from thzstack.extraction.checks.rows import RowWarnings
from thzstack.extraction.stages import Inversion
from thzstack.extraction.uncertainty import Assessment
from thzstack.fitting.descent import descend
from thzstack.fitting.quality import RootQuality
from thzstack.geometry.base import angle_of
from thzstack.optics import fresnel
from thzstack.sample.multilayer import slabs_of
from thzstack.warning import WarningText

# Shares of the echo's own strength, and so about its error of phase in radians. At 1 THz, 0.5 is a
# thickness that is out by 12 um. Real plates, measured with a gauge, often show up to 0.4.
SLIGHT_RIPPLE, CLEAR_RIPPLE = 0.2, 0.5
_LEAST_SIZE = 0.01  # of the transfer function
_LEAST_CYCLES = 2.0
_NEARLY_RESOLVED = 1.1  # such a step hides only the echoes that the scan's very end cuts off
_LEAST_POINTS, _MOST_FREQUENCIES = 12, 400
# A second difference of ln TF is rough from this size, and from so many times the noise, which
# noise alone gives at 2 % of the points. A row that is rough at this share is looked at.
_LEAST_BEND, _BEND_NOISE, _ROUGH_SHARE = 5e-4, 5.0, 0.15


@attrs.frozen
class Ripple:
    layer: str
    period: float
    share: float

    def __str__(self) -> str:
        return (
            f"n ripples with a period of {self.period:.3g} THz, that of the echo in layer "
            f"{self.layer!r}"
        )


def ripple_warnings(inversion: Inversion, ripples: Mapping[int, Ripple]) -> RowWarnings:
    model = "" if inversion.model.echoes.gated else ', and use the model "gated"'
    cure = f"Its thickness is probably wrong: check it or run find_thickness{model}."
    return {
        row: WarningText(f"{ripple}. {cure}", "ripple")
        for row, ripple in ripples.items()
        if ripple.share > CLEAR_RIPPLE
    }


def strongest_ripples(inversion: Inversion, found: Assessment) -> dict[int, Ripple]:
    """For each row that has one, the ripple that is largest against its echo."""
    low, high = inversion.stacks.band
    root, quality, valid = found.root, found.quality, found.trusted
    if not slabs_of(inversion.stack):
        return {}
    count = min(int((high - low) / inversion.pair.resolution) + 1, _MOST_FREQUENCIES)
    if count > _NEARLY_RESOLVED * inversion.frequency.size:
        # The asked step is too coarse to show every echo that the scan holds. In a series, that is
        # worth mending only if some row is rough as it is.
        if len(root) > 1 and not _is_rough(inversion, root, quality, valid).any():
            return {}
        inversion = inversion.at(np.linspace(low, high, count))
        root = descend(inversion.problem, inversion.problem.seed)
        quality = RootQuality.of(inversion.problem, root)
        valid = inversion.problem.clear & quality.found & inversion.turns_known(inversion.frequency)
    # An echo under the noise puts no ripple into the root, only scatter.
    valid = valid & (quality.sure_slope == quality.slope)
    rough = _is_rough(inversion, root, quality, valid) & ~inversion.inspection.has_ladder
    rows = np.flatnonzero(rough).tolist()
    ripples = {row: _strongest(inversion, row, root[row, valid[row]], valid[row]) for row in rows}
    return {row: ripple for row, ripple in ripples.items() if ripple}


def _is_rough(inversion: Inversion, root: Complexes, quality: RootQuality, valid: Flags) -> Flags:
    """The rows whose roots bend to and fro beyond the noise, and not at a few lines alone."""
    problem, frequency = inversion.problem, inversion.frequency
    if frequency.size < 4:
        return np.zeros(len(root), bool)
    trips = inversion.model.echoes.round_trips(inversion.stacks, inversion.window)
    turn = np.pi * (frequency[1] - frequency[0]) * np.array(np.broadcast_arrays(*trips))
    # A line's wings bend too, but their bend does not turn as fast as that of any echo.
    slowest = np.abs(2 * np.sin(turn)).min(axis=0)[:, None]
    with np.errstate(all="ignore"):
        steepness, second = np.abs(quality.slope[:, 1:-2]), np.diff(root, 2)
        bend, change = np.abs(second[:, :-1]) * steepness, np.abs(np.diff(second)) * steepness
    least = np.maximum(_LEAST_BEND, _BEND_NOISE * problem.noise[:, 1:-2])
    inner = valid[:, :-3] & valid[:, 1:-2] & valid[:, 2:-1] & valid[:, 3:]
    rough = inner & (bend > least) & (change > slowest * np.maximum(bend / 2, least))
    return np.asarray(rough.sum(axis=1) > _ROUGH_SHARE * inner.sum(axis=1))


def _strongest(inversion: Inversion, row: int, root: Complexes, valid: Flags) -> Ripple | None:
    if root.size < _LEAST_POINTS:
        return None
    problem = inversion.problem.select(row).select(valid)
    weight = 1 / np.hypot(problem.noise, _LEAST_SIZE)
    curve = _Curve(problem.frequency, root, problem.slope(root), weight)
    # A thin layer's roots swing wildly under a misplaced echo, so measure from a smooth curve.
    with np.errstate(all="ignore"):
        for _ in range(2):
            smooth = curve.root - curve.wiggles(3) / (curve.slope * weight)
            slope = problem.slope(smooth)
            curve = _Curve(
                problem.frequency, smooth - problem.branch_residual(smooth) / slope, slope, weight
            )
            if not np.isfinite(curve.root).all():
                return None
    sample = inversion.model.optics[0]
    transverse = sample.transverse(angle_of(inversion.stacks.geometry))[valid]
    normals = [
        fresnel.normal_index(smooth if medium.index is None else medium.index[valid], transverse)
        for medium in sample.media
    ]
    ripples, band = [], curve.frequency[-1] - curve.frequency[0]
    for place, layer in enumerate(slabs_of(inversion.stack)):
        before, own, after = normals[place : place + 3]
        phase = 2 * fresnel.wavenumber(curve.frequency) * layer.thickness * own
        delay = float(phase.real[-1] - phase.real[0]) / (2 * np.pi * band)
        if _LEAST_CYCLES / band < delay < inversion.window.horizon:
            with np.errstate(all="ignore"):
                faces = (own - before) * (own - after) / ((own + before) * (own + after))
                size = np.abs(faces) * np.exp(-phase.imag)
            ripples.append(Ripple(layer.name, 1 / delay, curve.share(size, phase.real)))
    return max(ripples, key=lambda ripple: ripple.share, default=None)


@attrs.frozen(eq=False)
class _Curve:
    """The valid roots. Times ``slope``, their wiggles are those of ln TF."""

    frequency: Floats
    root: Complexes
    slope: Complexes
    weight: Floats

    def _polynomials(self, degree: int) -> Floats:
        place = np.interp(self.frequency, self.frequency[[0, -1]], [-1, 1])
        return np.polynomial.legendre.legvander(place, degree) * self.weight[:, None]

    def wiggles(self, degree: int, echo: Complexes | Floats | None = None) -> Complexes:
        """The residual of a smooth index, with or without a misplaced echo."""
        design = self._polynomials(degree) * self.slope[:, None]
        if echo is not None:
            # An echo that comes early or late is out of phase by more at higher frequencies.
            design = np.hstack([design, self._polynomials(self._echo_degree) * echo[:, None]])
        target = self.root * self.slope * self.weight
        return np.asarray(target - design @ np.linalg.lstsq(design, target)[0])

    @property
    def _echo_degree(self) -> int:
        return 2 if self.frequency.size > 30 else 1

    def share(self, size: Floats, phase: Floats) -> float:
        """The ripple that follows an echo, over the echo's strength; zero if there is none."""
        power = (size * self.weight) ** 2
        if not np.isfinite(power).all() or power.sum() < 1e-12:
            return 0.0
        # An echo that dies out within a few cycles looks like dispersion.
        spread = np.sqrt(np.cov(phase, aweights=power, ddof=0))
        cycles = float(np.sqrt(12) * spread / (2 * np.pi))
        if cycles < _LEAST_CYCLES:
            return 0.0
        degree = int(np.clip(min(cycles, self.frequency.size / 4), 2, 6))
        plain = squared_magnitude(self.wiggles(degree))
        left = [
            squared_magnitude(self.wiggles(degree, size * np.exp(1j * phase * stretch)))
            for stretch in (1.0, 0.6, 1.45)
        ]
        own, sooner, later = (max(plain.sum() - rest.sum(), 0) for rest in left)
        chance = min(4 * (self._echo_degree + 1) / (self.frequency.size - degree), 0.9)
        # An absorption line rings at all delays, in one place; an echo at its own, throughout.
        stands_out = own > max(0.3, chance) * plain.sum() and own > 2 * np.sqrt(sooner * later)
        stands_out &= np.median(left[0]) < 0.75 * np.median(plain)
        share = float(np.sqrt(own / power.sum()))
        large = own > _LEAST_SIZE**2 * (self.weight**2).sum()
        return share if stands_out and large else 0.0
