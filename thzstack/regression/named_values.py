"""Values that are known only by their parameters' names, written into a stack."""

from collections.abc import Mapping

import numpy as np

from thzstack.experiment.experiment import Experiment, observation_of
from thzstack.experiment.settings import Settings
from thzstack.regression.free_parameters import catalogue, owners_of
from thzstack.sample.stack import Stack
from thzstack.solvers.parameters import Parameters
from thzstack.traces.measurement import Measurement
from thzstack.traces.trace import Trace


def with_named_values(
    stack: Stack, settings: Settings, values: Mapping[str, float]
) -> tuple[Stack, Settings, list[str]]:
    """Return a stack and its settings with the ``values`` in them, and the names that they lack.

    The names are those of ``fit_model``. A loaded stack lacks the fields of a user's class.
    """
    # Names belong to a measurement, although its traces play no part in them.
    time = np.linspace(-5, 5, 201)
    pulse = Trace(time, time * np.exp(-(time**2) / 0.1))
    experiment = Experiment.of(0, observation_of(Measurement(pulse, pulse), stack, settings))
    known = catalogue([experiment], owners_of([experiment]))
    names = [name for name in values if name in known]
    parameters = Parameters([known[name] for name in names])
    changed = experiment.at(parameters.changes(np.array([[values[name] for name in names]])))
    return changed.stack, changed.settings(settings), [name for name in values if name not in known]
