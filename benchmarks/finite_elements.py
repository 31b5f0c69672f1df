"""The manual's finite-element girder on a budget of calls, beside a long direct run."""

import contextlib
import io

from benchmarks.harness import print_header, print_row
from tests.external.support import girder, girder_directly


def main():
    with contextlib.redirect_stdout(io.StringIO()):
        names = girder()
    risk, (pf, error, calls) = names["risk"], girder_directly(names)
    print_header("Way", "Calls", "pf at 50 years", "95 % interval")
    print_row("The surrogate", names["solver"].calls, f"{risk.pf:.3g}", f"{risk.lower:.3g} to {risk.upper:.3g}")
    interval = f"{pf - 1.96 * error:.3g} to {pf + 1.96 * error:.3g}"
    print_row("Importance sampling of the solver itself, in SciPy", f"{calls:,}", f"{pf:.3g}", interval)


if __name__ == "__main__":
    main()
