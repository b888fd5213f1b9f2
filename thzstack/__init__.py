"""Complex refractive indices of layered samples from terahertz time-domain spectroscopy.

The names here, and those of :mod:`thzstack.testing`, are the public interface.
"""

from thzstack.analysis.dispersion import fit_dispersion
from thzstack.analysis.estimate import single_pass, tinkham
from thzstack.analysis.explorer import PhaseBranchExplorer
from thzstack.analysis.extraction import extract
from thzstack.analysis.result import Result
from thzstack.analysis.simulation import gaussian_pulse, simulate
from thzstack.analysis.thickness import find_thickness
from thzstack.errors import InputError, ThzstackWarning
from thzstack.files.dotthz import write_dotthz
from thzstack.files.reading import read_material, read_measurement, read_series, read_trace
from thzstack.fitting.newton import NewtonFitter
from thzstack.fitting.population import PopulationFitter
from thzstack.fitting.problem import Fitter, Problem, Solution
from thzstack.job import Job
from thzstack.optics.geometry import Correction, Geometry, Recording
from thzstack.optics.nodes import Chain, Interface, ModifiedInterface, Propagation, SheetCurrent
from thzstack.optics.reflection import Reflection
from thzstack.optics.response import Response
from thzstack.optics.stack_optics import Optics
from thzstack.optics.transmission import Transmission
from thzstack.sample.dispersion import ColeCole, Debye, Drude, DrudeSmith, Lorentz
from thzstack.sample.layer import Layer, Sheet
from thzstack.sample.materials import Constant, Material, Tabulated, Unknown
from thzstack.sample.mixtures import Bruggeman, MaxwellGarnett
from thzstack.sample.stack import Stack
from thzstack.traces.measurement import Measurement
from thzstack.traces.series import Series
from thzstack.traces.trace import Trace
from thzstack.traces.window import TimeWindow
from thzstack.version import __version__

__all__ = [
    "Bruggeman",
    "Chain",
    "ColeCole",
    "Constant",
    "Correction",
    "Debye",
    "Drude",
    "DrudeSmith",
    "Fitter",
    "Geometry",
    "InputError",
    "Interface",
    "Job",
    "Layer",
    "Lorentz",
    "Material",
    "MaxwellGarnett",
    "Measurement",
    "ModifiedInterface",
    "NewtonFitter",
    "Optics",
    "PhaseBranchExplorer",
    "PopulationFitter",
    "Problem",
    "Propagation",
    "Recording",
    "Reflection",
    "Response",
    "Result",
    "Series",
    "Sheet",
    "SheetCurrent",
    "Solution",
    "Stack",
    "Tabulated",
    "ThzstackWarning",
    "TimeWindow",
    "Trace",
    "Transmission",
    "Unknown",
    "__version__",
    "extract",
    "find_thickness",
    "fit_dispersion",
    "gaussian_pulse",
    "read_material",
    "read_measurement",
    "read_series",
    "read_trace",
    "simulate",
    "single_pass",
    "tinkham",
    "write_dotthz",
]
