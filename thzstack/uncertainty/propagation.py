"""From the catalogue to the errors of the roots, for one measurement or several.

At each frequency the roots ñ solve ln TF_mod(ñ, θ) = ln TF_exp, for each observation m. A change
δ_m of that equation's left side moves root u by −Σ_m S_um δ_m, where the sensitivity S is the
weighted pseudo-inverse of ∂ ln TF_mod / ∂ñ. With one observation and one unknown it is one over the
slope. So an uncertain input θ with the standard deviation σ shifts the roots by

    δñ_u = −Σ_m S_um (∂ ln TF_mod,m / ∂θ) σ.

Arrays are (rows, frequencies). A row is a trace of a series, or one unknown of a joint fit.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import NDArray

from thzstack.arrays import Complexes, Flags, Floats, squared_magnitude
from thzstack.echoes.forward import ForwardModel
from thzstack.echoes.stack_pair import StackPair
from thzstack.echoes.window import PULSE_LENGTH
from thzstack.experiment.changes import Address, gated_stacks, total_change, varies
from thzstack.experiment.instrument_parameters import DELAY, SPREAD
from thzstack.geometry import traits
from thzstack.optics.beam import defocus_rate
from thzstack.optics.media import focus_shift, focusing_thickness, index_over_unknown, leading_ray
from thzstack.optics.terms import EchoTag, Unknowns, named
from thzstack.optics.transfer import TransferFunction
from thzstack.preparation.stages import PreparedScan
from thzstack.preparation.trial_model import ModelAtRoots, TrialModel
from thzstack.sample.graded import DEPTH
from thzstack.sample.layer import THICKNESS
from thzstack.sample.multilayer import excited_thickness, slabs_of
from thzstack.sample.resizing import slab_keys
from thzstack.solvers.objective import COARSE_STEP, finite_difference_trials
from thzstack.solvers.parameters import NOISE, Parameter, Parameters
from thzstack.uncertainty.budget import Budget, Part, Scatter, Shifts, Variance
from thzstack.uncertainty.catalogue import Inputs, Uncertainty, corrects_beam, uncertain_inputs


class Observed(NamedTuple):
    """One observation's equation.

    ``scatter`` has the variances of its ln TF beyond the noise, by their sources. ``is_rematched``
    says whether a change of an input would be taken up by the factors that match its echoes, and so
    reach the root through the first arrival alone. ``used`` marks the frequencies that count.
    """

    prepared: PreparedScan
    model: TrialModel
    scatter: Mapping[str, Floats]
    is_rematched: bool
    used: Flags | bool = True


@attrs.frozen(eq=False)
class SolvedEquations:
    """Roots, with what it takes to carry an error to them.

    Attributes
    ----------
    observed, unknowns
        The equations, and the roots as their transfer functions take them.
    noise
        The roots' variance from the traces' noise.
    sensitivity
        S, as (observations, rows, frequencies).
    noise_sensitivity
        S for random errors, which leaves out the help of an echo that is lost in them.
    sensitivity_with
        A function that gives S at the same roots for other transfer functions.
    holders
        For each row or for all, the observation whose stack gives its thickness, and its name.
    """

    observed: Sequence[Observed]
    unknowns: Unknowns
    noise: Variance
    sensitivity: Complexes
    noise_sensitivity: Complexes
    sensitivity_with: Callable[[Sequence[TransferFunction]], Complexes]
    holders: Sequence[tuple[int, str | None]] = ((0, None),)


class Direction(NamedTuple):
    """How one parameter moves the model: a rate for each address, and a finite-difference step."""

    rates: Mapping[Address, float]
    step: float

    def within(self, observation: int) -> dict[Address, float]:
        """Return the change of each input of one model, per unit of this parameter.

        The model is that of the measurement numbered ``observation``. An input is, say, a
        thickness.
        """
        return {
            address: rate
            for address, rate in self.rates.items()
            if address.position.observation == observation
        }


def directions_of(parameters: Parameters, values: Floats) -> list[Direction]:
    """Return the derivatives of the model's inputs by each parameter, at ``values``.

    An input is, say, a layer's thickness. A parameter's derivatives include its effect through any
    other parameter that depends on it by a formula. Each parameter also gets a step for finite
    differences.
    """
    trials, steps = finite_difference_trials(
        parameters, values[None], np.arange(len(parameters)), COARSE_STEP
    )
    if not parameters.ties:
        return [Direction(one.moves, step) for one, step in zip(parameters, steps[0], strict=True)]
    changes = parameters.changes(trials[:, 0])
    return [
        Direction(
            {
                address: float((sizes[trial] - sizes[0]) / step)
                for address, sizes in changes.items()
                if sizes[trial] != sizes[0]
            },
            step,
        )
        for trial, step in enumerate(steps[0], start=1)
    ]


@np.errstate(all="ignore")  # a point without a root has no finite error
def budget_of_roots(
    equations: SolvedEquations,
    parameters: Parameters,
    values: Floats | None = None,
    fitted: Budget | None = None,
) -> Budget:
    """Return the error budget of the refractive indices that solve ``equations``.

    It covers noise, other scatter between frequencies, and the uncertain ``parameters``. By default
    those lie at their priors' means and are independent. If a fit has moved them to other
    ``values``, ``fitted`` is that fit's error budget. The result then has one shift of the indices
    for each shift of the parameters in ``fitted``, in the same order.
    """
    values = parameters.column("value") if values is None else values
    directions = directions_of(parameters, values)
    responses = _root_responses(equations, directions, echoes_are_fitted=fitted is not None)
    stretches = [
        _thickness_response(equations, parameter, direction)
        for parameter, direction in zip(parameters, directions, strict=True)
    ]
    if fitted is None:
        shifts = list(_independent_shifts(parameters, responses, stretches))
    else:
        shifts = list(_correlated_shifts(fitted, responses, stretches, equations.noise.real.shape))
    noise = Scatter(*NOISE, equations.noise)
    return Budget(equations.noise.real.shape, [noise, *shifts, *_other_scatter(equations)])


def _independent_shifts(
    parameters: Parameters,
    responses: Sequence[Complexes | None],
    stretches: Sequence[Floats | None],
) -> Iterator[Shifts]:
    """Yield the extracted index's shift for one standard deviation of each parameter θ.

    ``responses`` holds dñ/dθ for the index ñ, and ``stretches`` d ln d / dθ for the unknown's
    thickness d. None stands for zero, and a parameter that does not move the index is skipped.
    """
    for parameter, response, stretch in zip(parameters, responses, stretches, strict=True):
        if response is not None:
            row_factor = parameter.row_factor if isinstance(parameter, Uncertainty) else np.ones(1)
            std = parameter.std * row_factor[None, :, None]
            yield Shifts(
                *parameter.source, response * std, None if stretch is None else stretch * std
            )


def _correlated_shifts(
    fitted: Budget,
    responses: Sequence[Complexes | None],
    stretches: Sequence[Floats | None],
    shape: tuple[int, ...],
) -> Iterator[Shifts]:
    """Yield the extracted index's shift for each error term of the fitted parameters.

    ``fitted`` is the error budget of those parameters θ. ``responses`` holds each dñ/dθ, where ñ is
    the complex index, whose array has this ``shape``. ``stretches`` holds each d(ln L)/dθ, where L
    is the unknown layer's thickness. None in either stands for zero. Each shift comes with the
    relative change in L that accompanies it.
    """

    def stacked(arrays: Sequence[Complexes | Floats | None]) -> NDArray[Any]:
        return np.array([np.broadcast_to(0.0 if one is None else one, shape) for one in arrays])

    by_root, by_thickness = stacked(responses), stacked(stretches)
    for part in fitted.shifts:
        thickness = np.tensordot(part.values[:, 0], by_thickness, axes=1)
        values = np.tensordot(part.values[:, 0], by_root, axes=1)
        yield Shifts(part.source, part.stated, values, thickness if thickness.any() else None)


def _root_responses(
    equations: SolvedEquations, directions: Sequence[Direction], *, echoes_are_fitted: bool
) -> list[Complexes | None]:
    """Return the derivative of the extracted index ñ by each parameter θ, dñ/dθ.

    It is None for a parameter that does not move the index. ``directions`` say how each parameter
    changes the model. ``echoes_are_fitted`` says that a fit of parameters has accounted for the
    echoes, so that they are not adjusted to the measured ones.
    """
    models = [_first_arrival_model(observed) for observed in equations.observed]
    sensitivity = equations.sensitivity
    if any(model is not one.model for model, one in zip(models, equations.observed, strict=True)):
        sensitivity = equations.sensitivity_with([model.transfer for model in models])
    beam_sensitivity = sensitivity
    all_rematched = all(observed.is_rematched for observed in equations.observed)
    if not (all_rematched or echoes_are_fitted) and any(map(_moves_beam, directions)):
        # Between several unknowns the beam largely cancels, which the late echoes would spoil.
        transfers = [_without_late_echoes(observed).transfer for observed in equations.observed]
        beam_sensitivity = equations.sensitivity_with(transfers)

    responses: list[Complexes | None] = [None] * len(directions)
    for number, (observed, model) in enumerate(zip(equations.observed, models, strict=True)):
        at_roots = ModelAtRoots(model, equations.unknowns)
        matches_echoes = observed.prepared.matches_echoes and not echoes_are_fitted
        for index, direction in enumerate(directions):
            rates = direction.within(number)
            if not rates:
                continue
            if _moves_beam(direction):
                derivative = _beam_derivative(at_roots, rates, direction.step, matches_echoes)
                to_roots = beam_sensitivity[number]
            else:
                derivative, to_roots = (
                    at_roots.derivative(rates, direction.step),
                    sensitivity[number],
                )
            if derivative is not None:
                response, earlier = -_where_used(observed, derivative) * to_roots, responses[index]
                responses[index] = response if earlier is None else earlier + response
    return responses


def _moves_beam(direction: Direction) -> bool:
    """True if a parameter changes nothing in the model but the beam's convergence.

    ``direction`` lists the model's inputs that the parameter changes. The convergence is the mean
    sin² of the rays' angles to the beam's axis.
    """
    return {address.quantity for address in direction.rates} == {SPREAD}


def _without_late_echoes(observed: Observed) -> ForwardModel:
    """Return a measurement's model without the echoes that arrive after the pulse.

    Echoes that overlap the main pulse are kept. The model is returned unchanged unless the
    measurement is in transmission, and its settings let the modelled echoes be adjusted to the
    measured ones.
    """
    prepared, forward = observed.prepared, observed.model.forward
    if not (prepared.matches_echoes and forward.terms.one_way):
        return forward
    factors = dict(forward.distortion.round_trips)
    for in_reference, stack in zip((False, True), forward.stacks.both, strict=True):
        delays = forward.echoes.round_trips(
            prepared.stacks, prepared.window, of_reference=in_reference
        )
        for (name, copy), delay in zip(slab_keys(stack), delays, strict=True):
            if delay[0] > PULSE_LENGTH:
                factors[EchoTag(name, (copy,), in_reference)] = np.zeros(1, complex)
    distortion = attrs.evolve(forward.distortion, round_trips=factors)
    return attrs.evolve(forward, distortion=distortion).with_stacks(forward.stacks)


def _where_used(observed: Observed, values: Complexes | Floats) -> Complexes | Floats:
    """Return ``values`` with zeros at the frequencies that a measurement leaves out.

    Only a joint fit of several measurements leaves any out, and there values that are not finite
    become zero too. Otherwise ``values`` is returned unchanged.
    """
    if observed.used is True:
        return values
    return np.where(observed.used & np.isfinite(values), values, 0)


def _first_arrival_model(observed: Observed) -> TrialModel:
    """Return an observation's model without the echoes that were adjusted to the data.

    If an input changed, those echoes would be adjusted again, so the change reaches the extracted
    index only through the rest of the model.
    """
    model, mismatches = observed.model, observed.prepared.inspection.mismatches
    if not (observed.is_rematched and mismatches and model.forward.terms.one_way):
        return model
    factors = dict(model.forward.distortion.round_trips)
    for mismatch in mismatches:
        for tag in factors:
            if tag.layer == mismatch.mode.layer:
                factors[tag] = factors[tag] * ~mismatch.is_matched[:, None]
    return model.with_echo_factors(factors)


def _beam_derivative(
    at_roots: ModelAtRoots, rates: Mapping[Address, float], step: float, matches_echoes: bool
) -> Complexes | None:
    """Return the derivative of ln(transfer function) by the beam's convergence.

    The convergence is the mean sin² of the rays' angles to the axis. ``rates`` has its change per
    unit of the parameter by which the derivative is taken, and ``step`` is that parameter's step
    for a finite difference. ``at_roots`` is the model at the extracted refractive indices.

    The result is None where the convergence does not matter. It matters where the pulse crosses
    layers that the reference's pulse does not. With ``matches_echoes``, a late echo is adjusted to
    the measured one whatever the beam does to it, so in transmission only the first arrival counts.
    """
    forward = at_roots.model.forward
    stacks = forward.stacks
    has_layers = any(map(slabs_of, stacks.both))
    is_transmitted = traits.is_transmission(stacks.geometry) or forward.terms.one_way
    reflects = stacks.sums_plane_waves and not is_transmitted
    if stacks.adds_pulses:  # no closed form knows the paths of a user's geometry
        return at_roots.derivative(rates, step) if has_layers else None
    if reflects:
        matters = stacks.spread or (
            has_layers and not traits.reflects_from_reference_stack(stacks.geometry)
        )
    else:
        matters = has_layers and forward.passes_through
    if not matters:
        return None
    if corrects_beam(stacks) and (reflects or stacks.splits_pulse or not matches_echoes):
        return at_roots.derivative(rates, step)
    (sample_shift, _), (reference_shift, reference_distance) = (
        focus_shift(optics.media) for optics in forward.optics
    )
    shift = sample_shift - reference_shift
    for sign, optics in zip((1, -1), forward.optics, strict=True):
        for medium in optics.media:
            if medium.index is None and medium.thickness:
                index = named(at_roots.unknowns, leading_ray(medium).name)
                shift = shift + sign * focusing_thickness(medium) / index
    # A user's geometry may cross the stack more than once.
    unknown_layers = [medium for medium in forward.optics[0].media if medium.index is None]
    one_pass = sum((layer.thickness or 0) * index_over_unknown(layer) for layer in unknown_layers)
    passes = stacks.path.distance / one_pass if one_pass and not reference_distance else 1.0
    rate = passes * total_change(rates, SPREAD)
    return np.asarray(-rate * defocus_rate(forward.spectra.frequency, 1.0) * shift)


def _thickness_response(
    equations: SolvedEquations, parameter: Parameter, direction: Direction
) -> Floats | None:
    """Return d ln d / dθ for a parameter θ and each unknown layer's thickness d.

    ``direction`` says how θ changes the model's inputs. The result is (unknowns, 1), or None if it
    is zero. It is also None for a thickness error that was inferred from an echo's unexpected
    delay. That delay may have other causes, so the error must not cancel in a quantity derived from
    the index and d.
    """
    if parameter.source.name == "echo" or not varies(parameter, THICKNESS, DEPTH):
        return None
    rates = []
    for number, name in equations.holders:
        model = equations.observed[number].model
        changes = model.changes_after(direction.within(number), direction.step)
        before = excited_thickness(model.forward.stacks.sample, name)
        after = excited_thickness(gated_stacks(model.stated, changes).sample, name)
        rates.append((after / before - 1) / direction.step if before else 0.0)
    return np.array(rates)[:, None] if any(rates) else None


def _other_scatter(equations: SolvedEquations) -> Iterator[Part]:
    """Yield the extracted index's errors, other than noise, that scatter by frequency.

    Each is a variance, for one source in one measurement. One source is ringing that the scan's end
    cut off. Another is real absorption lines that may have been erased when a modelled echo was
    adjusted to the measured one.
    """
    for observed, sensitivity in zip(equations.observed, equations.noise_sensitivity, strict=True):
        for source, variance in observed.scatter.items():
            variance = _where_used(observed, variance).real
            of_roots = np.where(variance > 0, variance * squared_magnitude(sensitivity), 0)
            yield Scatter(source, True, Variance.circular(of_roots))


def arrival_std(inputs: Inputs) -> Floats:
    """Return the standard deviation in ps of the pulse delay that the stacks predict.

    It has one entry for each sample trace, and counts the drift and the uncertain thicknesses.
    """
    stacks, vacuum = inputs.stacks, np.ones(1)
    parameters = Parameters(uncertain_inputs([inputs._replace(number=0)]))
    variance = np.zeros(len(inputs.pair))
    for parameter in parameters:
        changes = {address: rate * parameter.std for address, rate in parameter.moves.items()}
        if varies(parameter, DELAY):
            row_factor = parameter.row_factor if isinstance(parameter, Uncertainty) else 1.0
            variance += (total_change(changes, DELAY) * row_factor) ** 2
        elif varies(parameter, THICKNESS):
            moved: StackPair = gated_stacks(stacks, changes)
            variance += (moved.path.arrival(vacuum) - stacks.path.arrival(vacuum)) ** 2
    return np.sqrt(variance)
