"""The `jaxrel` command. Results go to standard output; progress and messages go to standard error."""

import io
import sys
import warnings
from collections.abc import Sequence

from jaxrel.cli.commands import app
from jaxrel.cli.options import typed_arguments
from jaxrel.errors import JaxrelError, JaxrelWarning


def main(arguments: Sequence[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a legacy console has no β
    typed_arguments.set(tuple(sys.argv[1:] if arguments is None else arguments))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxrelWarning)  # each command shows them with its result
            app(arguments, prog_name="jaxrel")
    except JaxrelError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
