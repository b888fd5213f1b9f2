"""``thzstack fit``."""

import argparse
import functools
from pathlib import Path
from typing import Any

from thzstack.arrays import median_of_numbers
from thzstack.cli import common, workers
from thzstack.cli.gauge import load_modelled_job
from thzstack.cli.joint import load_joint_job
from thzstack.display import printable
from thzstack.errors import InputError, located
from thzstack.files.formats.saved_hdf5 import is_saved_series
from thzstack.files.formats.saved_json import is_saved_result
from thzstack.files.patterns import is_pattern
from thzstack.jobs.dispersion import MODELS, model_from
from thzstack.jobs.job import read_tables, task_of
from thzstack.jobs.joint import JointJob, is_joint_job
from thzstack.jobs.modelled import parameters_task
from thzstack.jobs.tables import material_from
from thzstack.plots.figures import check_figure_name
from thzstack.results.dispersion import DispersionFit, dispersion_summary
from thzstack.results.model_fit import ModelFit, model_summary
from thzstack.results.parameter_tables import rounded_range
from thzstack.results.result import Result
from thzstack.results.series import is_hdf5_name
from thzstack.sample.materials import Material
from thzstack.sample.models import Term
from thzstack.solvers.markov_chain import load_emcee
from thzstack.studies.dispersion.fit import fit_dispersion
from thzstack.studies.model_fit import fit_model
from thzstack.units import whole_number

_TRACE_OPTIONS = ("thickness", "column", "time_column")
_DISPERSION_OPTIONS = ("dispersion", "thicknesses", "report")
_SERIES_REMEDY = "Put the model in the series' job as the layer's index, and fit that with --free."
_PARAMETER_OPTIONS = (
    "shared",
    "series",
    "many_references",
    "gate_scanned",
    "fast",
    "workers",
    "scheduler",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``thzstack fit``: a job, a model or free parameters, and the outputs."""
    common.add_job_arguments(parser)
    group = parser.add_argument_group("the dispersion model")
    terms = ", ".join(name for name, kind in MODELS.items() if issubclass(kind, Term))
    group.add_argument(
        "--dispersion", metavar="TERMS", help=f"one of {terms}, or several joined by +"
    )
    common.add_fit_thickness(group)
    group.add_argument("--report", action="store_true", help="print lmfit's full report")
    group = parser.add_argument_group("or any parameters, as in a job's [parameters] table")
    group.add_argument(
        "--free",
        action="append",
        metavar="NAME",
        help="such as film.thickness, 'film.*' or offset; give it once for each",
    )
    group.add_argument(
        "--shared",
        action="append",
        metavar="NAME",
        help="a free parameter that has one value in a whole series; may be repeated",
    )
    group = parser.add_argument_group("what follows from either fit")
    group.add_argument(
        "--effective-mass",
        type=float,
        metavar="MASS",
        help="in free-electron masses; print the carriers' density and mobility",
    )
    group.add_argument(
        "--sample",
        type=int,
        metavar="COUNT",
        help="draw so many sets of values from the posterior, such as 2000, and print their spread",
    )
    group.add_argument(
        "--corner",
        type=Path,
        metavar="PATH",
        help="a corner plot of the draws (.png, .pdf, .svg)",
    )
    workers.add_series_arguments(parser, "their series")
    common.add_outputs(parser, "the whole fit (.json), or the parameters and errors (.csv)")


def run(options: argparse.Namespace) -> None:
    """Fit a dispersion model, or the parameters that are named as free, and save the fit."""
    first = options.files[0]
    if is_hdf5_name(first) and is_saved_series(first):
        raise InputError(f"{first} is a series' result, which keeps no traces. {_SERIES_REMEDY}")
    _check_sampling(options)
    if _frees_parameters(options):
        _fit_parameters(options)
    else:
        _fit_dispersion(options)


def _check_sampling(options: argparse.Namespace) -> None:
    """Refuse a ``--sample`` or a ``--corner`` that would fail, before the fit takes its time."""
    if options.sample is not None:
        whole_number(options.sample, "--sample", 1)
        load_emcee()
    if options.corner:
        if options.sample is None:
            raise InputError("--corner shows the draws of --sample. Add --sample 2000.")
        check_figure_name(options.corner)


def _print_carriers(fit: ModelFit | DispersionFit, effective_mass: float | None) -> None:
    """Print the carriers' density and mobility, if a mass is given; of a series, their ranges."""
    if effective_mass is None:
        return
    density_unit = "1/cm²" if "S" in fit.units.values() else "1/cm³"
    for name, (values, errors) in fit.carriers(effective_mass).items():
        unit = density_unit if "density" in name else "cm²/(V s)"
        value, error = rounded_range(values, median_of_numbers(errors))
        print(f"  {name} = {value} ± {error} {unit}")


def _report_draws(fit: ModelFit | DispersionFit, options: argparse.Namespace) -> None:
    """Print the spread of the draws that ``--sample`` asks for, and save any corner plot."""
    if options.sample is None:
        return
    draws = fit.sample(options.sample, seed=options.seed or 0)
    print(draws)
    common.write_plot(argparse.Namespace(plot=options.corner), draws.plot)


def _is_saved(first: Path) -> bool:
    """True if ``first``, the command's first file, is a saved result.

    It is False for a job file, a trace or a wildcard pattern.
    """
    return not is_pattern(first) and is_saved_result(first)


def _frees_parameters(options: argparse.Namespace) -> bool:
    """True if free parameters are to be fitted, and False for a dispersion model.

    The options decide, or else the job's tables. An option of the other kind of fit is refused.
    """
    first = options.files[0]
    frees = bool(options.free)
    if not frees and first.suffix.lower() == ".toml" and options.dispersion is None:
        tables, _ = read_tables(first, joint=True)
        frees = "parameters" in tables
    unfitting: tuple[str, ...]
    if frees:
        unfitting = _DISPERSION_OPTIONS
        remedy = "fits a dispersion model to an unknown, and not free parameters."
    else:
        unfitting = _PARAMETER_OPTIONS
        remedy = "goes with free parameters. Add --free, such as --free 'film.*'."
    for name, value in common.given(options, unfitting).items():
        if value is not False:
            flag = "fit-thickness" if name == "thicknesses" else name.replace("_", "-")
            raise InputError(f"--{flag} {remedy}")
    return frees


def _fit_parameters(options: argparse.Namespace) -> None:
    """Fit the free parameters to a scan, a series or several observations, and save the fit."""
    first, stack = options.files[0], None
    scan: Any
    if _is_saved(first):
        raise InputError(f"{first} is a saved result. Give --free a job file and its traces.")
    if is_joint_job(first):
        if options.series or options.many_references:
            raise InputError(f"{first} describes observations, not a series. Leave out --series.")
        joint = _load_joint_job_alone(options)
        scan, keywords, tables = joint.observations, joint.keywords, joint.tables
    else:
        scan, stack, keywords, tables, notes, _ = load_modelled_job(options)
        common.print_notes(notes)
    with workers.running(options, scan) as running:
        with located(first):
            task = parameters_task(tables, common.given(options, ("free", "shared")))
            if task.get("shared") and not running:
                raise InputError("shared values belong to a series. Add --series, or remove them.")
            if running and options.sample is not None:
                raise InputError(
                    "--sample takes one fit, and each trace of a series has its own. Fit one "
                    "trace, or in Python call fit[3].sample()."
                )
            fit = fit_model(scan, stack, **task, **running, **keywords)
        print(printable(model_summary(fit)))
        common.print_notes(fit.notes)
        common.write_outputs(options, fit.save, fit.plot)
        _print_carriers(fit, options.effective_mass)
        _report_draws(fit, options)


def _fit_dispersion(options: argparse.Namespace) -> None:
    """Fit a dispersion model to a saved result, a joint job or a single job, and save the fit."""
    first, arguments = options.files[0], common.given(options, ("thicknesses",))
    if _is_saved(first):
        result, model = _load_saved_result(options), _chosen_model(options, {})
        fit = fit_dispersion(result, model, band=options.band, step=options.step, **arguments)
    elif is_joint_job(first):
        joint = _load_joint_job_alone(options)
        model, keywords = _chosen_model(options, joint.dispersion), joint.dispersion | arguments
        with located(first):
            fit = fit_dispersion(joint.observations, model, **keywords, **joint.keywords)
    else:
        job = common.load_job(options)
        table = task_of(job, "dispersion")
        model = _chosen_model(options, table)
        fit = fit_dispersion(job.scan, job.stack, model, **table | arguments, **job.keywords)
        common.print_notes(job.notes)
    print(fit.report if options.report else dispersion_summary(fit))
    common.print_notes(fit.notes)
    common.write_outputs(options, fit.save, fit.plot)
    _print_carriers(fit, options.effective_mass)
    _report_draws(fit, options)


def _load_joint_job_alone(options: argparse.Namespace) -> JointJob:
    """Load the job of several observations from the command line's first file.

    The job itself says which traces to read and how. Further files, or options for reading traces,
    therefore raise an ``InputError``.
    """
    path, *traces = options.files
    if traces or common.given(options, (*common.READING_OPTIONS, *_TRACE_OPTIONS)):
        raise InputError(
            f"{path} describes several observations. Give their traces, and how to read them, in "
            "that file."
        )
    return load_joint_job(path, options)


def _load_saved_result(options: argparse.Namespace) -> Result:
    """Load the saved result that is the command line's first file.

    The result holds its own traces and settings. Further files, and options that would change these
    other than ``--band`` and ``--step``, raise an ``InputError``. So does a result from a series,
    which keeps no traces. The output paths are checked too.
    """
    others = {*common.READING_OPTIONS, *common.FIT_OPTIONS, *_TRACE_OPTIONS} - {"band", "step"}
    if options.files[1:] or common.given(options, others):
        raise InputError(
            f"{options.files[0]} is a saved result, which holds its traces and settings. Of these, "
            "only --band and --step can be changed."
        )
    common.check_outputs(options, options.files)
    result = Result.load(options.files[0])
    if result.chain is None:
        raise InputError(
            f"{options.files[0]} is from a series, so it keeps no traces. {_SERIES_REMEDY}"
        )
    common.accept_stack(options, result.stack)
    return result


def _chosen_model(options: argparse.Namespace, table: dict[str, Any]) -> Material:
    """Return the dispersion model that ``--dispersion`` names, or the job's if it is not given.

    ``table`` is the job's ``[dispersion]``. Its key "model" is removed in either case.
    """
    model: Material | None = table.pop("model", None)
    if options.dispersion is not None:
        return model_from(options.dispersion, functools.partial(material_from, folder=Path()))
    if model is None:
        raise InputError(
            'Say which model to fit: add --dispersion drude, or model = "drude" in a [dispersion] '
            "table of the job file. Or name any parameters with --free."
        )
    return model
