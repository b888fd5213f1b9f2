from .analysis.branches.explorer import PhaseBranchExplorer
from .analysis.dispersion.fit import fit_dispersion
from .analysis.estimate import single_pass, tinkham
from .analysis.extraction import extract
from .analysis.result import Result
from .analysis.series.extraction import extract_series
from .analysis.series.result import SeriesResult
from .analysis.simulation import gaussian_pulse, simulate
from .analysis.thickness.finding import find_thickness
from .errors import InputError, ThzstackWarning
from .files.dotthz import write_dotthz
from .files.reading import read_material, read_measurement, read_series, read_trace
from .fitting.newton import NewtonFitter
from .fitting.population import PopulationFitter
from .fitting.problem import Fitter, Problem, Solution
from .job import Job
from .optics.geometry import Correction, Geometry, Recording
from .optics.nodes import Chain, Interface, ModifiedInterface, Propagation, SheetCurrent
from .optics.reflection import Reflection
from .optics.response import Response
from .optics.stack_optics import Optics
from .optics.transmission import Transmission
from .sample.dispersion import ColeCole, Debye, Drude, DrudeSmith, Lorentz
from .sample.layer import Layer, Sheet
from .sample.materials import Constant, Material, Tabulated, Unknown
from .sample.mixtures import Bruggeman, MaxwellGarnett
from .sample.stack import Stack
from .traces.measurement import Measurement
from .traces.series import Series
from .traces.trace import Trace
from .traces.window import TimeWindow
from .version import __version__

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
    "SeriesResult",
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
    "extract_series",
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
