"""The command line. Heavy imports wait until a command runs."""

import click

from lpmdp import __version__
from lpmdp.cli import analyses, solving
from lpmdp.cli.terminal import Commands


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="lpmdp")
def main() -> None:
    """Solve Markov decision processes as linear programs.

    FILE is a TOML model file, a table in CSV or Excel, or with --query a PRISM, JANI or DRN model.
    Start with: lpmdp example
    """


for _command in (*solving.COMMANDS, *analyses.COMMANDS):
    main.add_command(_command)
