"""``thzstack init``."""

import argparse
from importlib import resources
from pathlib import Path

from thzstack.errors import InputError
from thzstack.files.atomic import replacing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the argument of ``thzstack init``: where to write the job."""
    parser.add_argument(
        "path", nargs="?", type=Path, default=Path("job.toml"), help="(default: job.toml)"
    )


def run(options: argparse.Namespace) -> None:
    """Write the commented template of a job file, unless a file of that name exists."""
    if options.path.exists():
        raise InputError(f"{options.path} exists already. Give another name, or remove it first.")
    with replacing(options.path) as draft:
        draft.write_bytes(resources.files(__package__).joinpath("template.toml").read_bytes())
    print(f"Wrote {options.path}. Edit it, then run: thzstack extract {options.path} -o out.csv")
