"""How far to trust each root: error bars, validity, and the largest measurable absorption."""

import functools

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, complex_log, squared_magnitude
from thzstack.checks.material import acausal, is_passive
from thzstack.checks.raggedness import amid_jumps, jumps_of, ripple_variance
from thzstack.checks.rows import RowWarnings
from thzstack.checks.stray_pulses import StrayPulses, stray_pulses
from thzstack.checks.trace_checks import misreadings
from thzstack.optics.fresnel import wavenumber
from thzstack.preparation.echo_readings import readings_of
from thzstack.preparation.stages import PreparedScan
from thzstack.results.budget import budget_name
from thzstack.roots.problem import Problem, least_real, phase_tells_branch
from thzstack.roots.quality import RootQuality
from thzstack.traces.noise import NOISE_MARGIN
from thzstack.uncertainty.scan_end import lost_tail
from thzstack.uncertainty.systematics import first_pass_model, systematics_of

# These leave no ripple once the unknown's own echo is matched, so they excuse none.
_MATCHED = ("delay", "gain", "beam", "thickness", "substrate", "echo")


@attrs.frozen(eq=False)
class Assessment:
    """Roots (rows, frequencies) with what is known of their worth."""

    prepared: PreparedScan
    root: Complexes
    quality: RootQuality
    noise_std: Floats  # of the complex root, from noise alone
    real_std: Floats
    imag_std: Floats
    real_total: Floats
    imag_total: Floats
    budget: dict[str, tuple[Floats, Floats]]  # the total's two standard deviations, by source
    assumed: dict[str, Floats]  # the variance of the complex root from each assumed uncertainty
    trusted: Flags  # above the noise, on a known branch, and a root; whether passive or not
    valid: Flags
    jumps: Flags  # to another branch, between each root and the next
    absorption_limit: Floats
    misread: RowWarnings  # the rows whose traces are not what they were taken for
    cut_change: Floats | None = None  # of ln TF by a sooner end, if that was tried

    @functools.cached_property
    def stray_pulses(self) -> StrayPulses:
        error = np.hypot(self.real_total, self.imag_total)
        if own := [x.mismatch for x in readings_of(self.prepared) if x.layer.is_unknown]:
            parts = [np.square(x).sum(0) for name, x in self.budget.items() if name not in _MATCHED]
            is_matched = np.any([x.found for x in own], axis=0)[:, None]
            error = np.where(is_matched, np.sqrt(sum(parts)), error)
        return stray_pulses(self.prepared, self.root, self.quality, self.trusted, error)


def assess(
    prepared: PreparedScan,
    problem: Problem,
    root: Complexes,
    quality: RootQuality | None = None,
    *,
    order: int = 0,
) -> Assessment:
    """``problem`` is the inversion's own, or that of the branch ``order``."""
    quality = _faint_by_noise(prepared, quality or RootQuality.of(problem, root))
    with np.errstate(all="ignore"):
        variance, real_excess = noise_variance(prepared, root, quality.sure_along_curve())
        noise = np.array([variance + real_excess, variance - real_excess]) / 2
        stated, budget, assumed = _variances(prepared, problem, root, quality.slope, noise)
        tail, cut_change = lost_tail(prepared, root)
        if np.any(tail):
            share = np.where(tail > 0, tail / squared_magnitude(quality.sure_slope) / 2, 0)
            budget["tail"] = np.array([share, share])
            stated = stated + share
        if (erased := _erased(prepared, root, quality.slope)) is not None:
            budget["echo"], stated = budget.get("echo", 0) + erased, stated + erased
        if (ripple := ripple_variance(prepared, root, noise)) is not None and ripple.any():
            budget["echo"] = budget.get("echo", 0) + ripple
        real, imag = stated
        noise_std = np.sqrt(variance)
        trusted = problem.clear & quality.found & (real + imag < (1 + np.abs(root)) ** 2)
        trusted &= prepared.branch_known(prepared.frequency)
        limit = _absorption_limit(prepared, root)
        total = np.sqrt(sum(budget.values()))
        # Other branches are unphysical by nature, so gain counts against the physical one alone.
        plausible = (
            root.real > 0
            if order
            else quality.passive & is_passive(root, least_real(problem), np.sqrt(real), total[1])
        )
        stds = noise_std, np.sqrt(real), np.sqrt(imag), total[0], total[1]
        parts = {source: (np.sqrt(own[0]), np.sqrt(own[1])) for source, own in budget.items()}
    valid, misread = trusted & plausible, misreadings(prepared)
    valid &= prepared.frequency >= prepared.inspection.lowest_good[:, None]
    valid &= ~(prepared.phase.undecided & phase_tells_branch(problem))[:, None]
    valid &= ~((prepared.bypass.share > 0) & ~prepared.bypass.removed)[:, None]
    jumps = jumps_of(prepared, root, noise_std, trusted)
    valid &= ~amid_jumps(prepared, jumps, noise_std, trusted)
    valid[list(misread)] = False
    if not order:
        with np.errstate(all="ignore"):
            misread |= acausal(prepared, root, noise_std, valid)
        valid[list(misread)] = False
    return Assessment(
        prepared,
        root,
        quality,
        *stds,
        parts,
        assumed,
        trusted,
        valid,
        jumps,
        limit,
        misread,
        cut_change,
    )


def _faint_by_noise(prepared: PreparedScan, quality: RootQuality) -> RootQuality:
    """Ripple from a change of humidity distorts an echo, but does not hide it as noise does."""
    spectra = prepared.spectra
    if spectra.humidity is None or not quality.faint.any():
        return quality
    mostly_noise = np.add(*spectra.variances) > spectra.noise**2 / 2
    return attrs.evolve(quality, faint=quality.faint & mostly_noise)


def _erased(prepared: PreparedScan, root: Complexes, slope: Complexes) -> Floats | None:
    """The variance of both parts from lines that the matching of echoes may have removed."""
    shares = [x.ambiguous for x in prepared.inspection.mismatches]
    if not np.any(shares):
        return None
    transfer = prepared.model.transfer
    plain = transfer.with_factors(dict.fromkeys(transfer.tags, np.ones(1, complex)))
    removed = complex_log(plain.transfer(root) / transfer.transfer(root)) / slope
    variance = squared_magnitude(np.max(shares, axis=0)[:, None] * removed) / 2
    return np.array([variance, variance])


def noise_variance(
    prepared: PreparedScan, root: Complexes, slope: Complexes
) -> tuple[Floats, Floats | float]:
    """The variance of the root, and by how much its real part's exceeds its imaginary part's."""
    model, pair, frequency = prepared.model, prepared.pair, prepared.frequency
    terms, transfer, spectra = model.terms, model.transfer, model.spectra
    values, group_index = transfer.symbol_values(root), prepared.window.group_index
    on_reference = terms.on_reference, transfer.numerator
    on_sample = terms.on_sample, transfer.denominator
    reference, sample = spectra.contributions
    reference = reference * spectra.reference.noise_gain(terms, *on_reference, values, group_index)
    sample = sample * spectra.sample.noise_gain(terms, *on_sample, values, group_index)
    real_excess: Floats | float = 0.0
    if any(noise.pseudo_variance is not None for noise in pair.noises):
        square = reference * pair.noises[0].pseudo_variance_at(frequency)
        square = square + sample * pair.noises[1].pseudo_variance_at(frequency)
        real_excess = (square / slope**2).real
    return (reference + sample) / squared_magnitude(slope), real_excess


def _variances(
    prepared: PreparedScan, problem: Problem, root: Complexes, slope: Complexes, noise: Floats
) -> tuple[Floats, dict[str, Floats], dict[str, Floats]]:
    """Variances of n and k: the stated part, and all by source. Then the assumed part."""
    if model := first_pass_model(prepared):
        slope = attrs.evolve(problem, equation=model.transfer).slope(root)
    stated, budget = noise, {"noise": noise}
    assumed: dict[str, Floats] = {}
    for name, change, is_stated in systematics_of(prepared, root, model):
        source, shift = budget_name(name), change / slope
        own = np.square([shift.real, shift.imag])
        budget[source] = budget.get(source, 0) + own
        if is_stated:
            stated = stated + own
        elif source != "echo":
            assumed[source] = assumed.get(source, 0) + own[0] + own[1]
    return stated, budget, assumed


def _absorption_limit(prepared: PreparedScan, root: Complexes) -> Floats:
    """The absorption in 1/cm that would sink the sample's spectrum into the noise."""
    if not prepared.stacks.through_unknown:
        return np.full(root.shape, np.nan)
    headroom = -0.5 * np.log(prepared.spectra.variances[1] * NOISE_MARGIN**2)
    per_um = wavenumber(prepared.frequency) * root.imag + headroom / prepared.stacks.path.distance
    return np.asarray(2e4 * per_um)
