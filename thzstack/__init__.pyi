from .echoes.explanation import Explanation, Verdict
from .errors import InputError
from .experiment.observation import Observation
from .experiment.settings import Settings
from .files.formats.dotthz import write_dotthz
from .files.reading import read_material, read_measurement, read_series, read_spectrum, read_trace
from .geometry.base import Correction, Geometry, Recording
from .geometry.ellipsometry import Ellipsometry
from .geometry.reflection import Reflection
from .geometry.transmission import Transmission
from .instrument.instrument import Instrument
from .jobs.job import Job
from .optics.nodes import (
    Chain,
    GradedPropagation,
    Interface,
    ModifiedInterface,
    Propagation,
    SheetCurrent,
)
from .optics.response import Response
from .optics.stack_optics import Optics
from .plots.comparison import compare
from .results.branches import Branches, Evidence, Exploration, Finding
from .results.dispersion import DispersionFit
from .results.gauging import ThicknessFit, ThicknessMap
from .results.joint import JointResult
from .results.model_fit import ModelFit
from .results.result import Result
from .results.series import SeriesResult
from .results.thickness import ThicknessScan
from .roots.newton_fitter import NewtonFitter
from .roots.population_fitter import PopulationFitter
from .roots.problem import Fitter, Problem, Solution
from .sample.crystal import Uniaxial
from .sample.dispersion import ColeCole, Debye, Drude, DrudeSmith, Lorentz
from .sample.formula import Formula
from .sample.graded import Graded
from .sample.layer import Layer, Sheet
from .sample.magnetic import Magnetic
from .sample.materials import Constant, Material, Tabulated, Unknown
from .sample.mixtures import Bruggeman, MaxwellGarnett
from .sample.named import material
from .sample.stack import Stack
from .studies.branches.explorer import PhaseBranchExplorer
from .studies.calibration import calibrate
from .studies.dispersion.fit import fit_dispersion
from .studies.estimates import SinglePass, single_pass, tinkham
from .studies.gauging import fit_thicknesses
from .studies.joint import extract_joint
from .studies.model_fit import fit_model
from .studies.series import extract_series
from .studies.simulation import gaussian_pulse, simulate
from .studies.single import extract
from .studies.thickness import find_thickness
from .traces.measurement import Measurement
from .traces.series import Series
from .traces.spectrum import Spectrum
from .traces.trace import Trace
from .traces.window import TimeWindow
from .version import __version__
from .warning import ThzstackWarning, WarningText

__all__ = [
    "Branches",
    "Bruggeman",
    "Chain",
    "ColeCole",
    "Constant",
    "Correction",
    "Debye",
    "DispersionFit",
    "Drude",
    "DrudeSmith",
    "Ellipsometry",
    "Evidence",
    "Explanation",
    "Exploration",
    "Finding",
    "Fitter",
    "Formula",
    "Geometry",
    "Graded",
    "GradedPropagation",
    "InputError",
    "Instrument",
    "Interface",
    "Job",
    "JointResult",
    "Layer",
    "Lorentz",
    "Magnetic",
    "Material",
    "MaxwellGarnett",
    "Measurement",
    "ModelFit",
    "ModifiedInterface",
    "NewtonFitter",
    "Observation",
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
    "Settings",
    "Sheet",
    "SheetCurrent",
    "SinglePass",
    "Solution",
    "Spectrum",
    "Stack",
    "Tabulated",
    "ThicknessFit",
    "ThicknessMap",
    "ThicknessScan",
    "ThzstackWarning",
    "TimeWindow",
    "Trace",
    "Transmission",
    "Uniaxial",
    "Unknown",
    "Verdict",
    "WarningText",
    "__version__",
    "calibrate",
    "compare",
    "extract",
    "extract_joint",
    "extract_series",
    "find_thickness",
    "fit_dispersion",
    "fit_model",
    "fit_thicknesses",
    "gaussian_pulse",
    "material",
    "read_material",
    "read_measurement",
    "read_series",
    "read_spectrum",
    "read_trace",
    "simulate",
    "single_pass",
    "tinkham",
    "write_dotthz",
]
