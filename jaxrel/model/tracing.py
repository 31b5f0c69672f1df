"""A trial run of each user function, so that a mistake is explained before any sampling starts."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.compiling.digest import is_key
from jaxrel.compiling.formulas import hides_code
from jaxrel.compiling.trial import explained
from jaxrel.errors import CodedWarning
from jaxrel.external.answers import View
from jaxrel.external.bridge import digest_with_solvers, viewing
from jaxrel.external.probing import with_probes
from jaxrel.priors.layout import blank
from jaxrel.priors.parameters import Parameters, used_in
from jaxrel.priors.prior import PriorMap


class Trace(NamedTuple):
    """What a trial run showed."""

    digest: str  # changes whenever the computation does, say through a global variable
    used: frozenset[str]
    warnings: tuple[CodedWarning, ...]
    complete: bool  # whether the digest tells all that the function does


def try_out(
    function: Callable[..., Any], place: str, prior: PriorMap, scalars: int, covariates: tuple[str, ...] = ()
) -> Trace:
    """Trace `function(p, *scalars)` without computing anything."""
    used: set[str] = set()
    shapes: list[str] = []  # the names of the results, which traced code does not hold

    def call(variables: Any, constants: Any, extra: Any, arguments: Any) -> Any:
        p = Parameters(variables, constants, covariates=extra, layout=prior.shown)
        result = function(p, *arguments)
        used.update(used_in(p))
        shapes.append(str(jax.tree.structure(result)))
        return result

    zero = np.zeros(())
    variables = blank(prior.shown)
    given = variables, prior.constants, dict.fromkeys(covariates, zero), [zero] * scalars

    def run(attempt: int) -> None:
        """Take the prior's median first. Times, covariates and states are unknown, and so are 1."""
        u = jnp.asarray(np.random.default_rng(attempt).normal(size=prior.dimension) * bool(attempt))
        ones, *rest = jax.tree.map(lambda part: jnp.ones(np.shape(part)), (variables, *given[2:]))
        drawn = jax.tree.map(lambda part: jnp.nan_to_num(part, nan=1.0), prior.variables(u))
        call(ones | drawn, prior.constants, *rest)

    with explained(place), viewing(View.MEAN):
        traced = with_probes(lambda: jax.make_jaxpr(call)(*given), run)
    captured = [np.asarray(constant) for constant in traced.consts if not is_key(constant)]
    warnings = _lost_digits(captured, traced, place)
    return Trace(digest_with_solvers(traced, shapes[0]), frozenset(used), warnings, not hides_code(traced.jaxpr))


def joint_digest(traces: Iterable[Trace]) -> str:
    return "".join(trace.digest for trace in traces)


def accepts(function: Callable[..., Any], count: int) -> bool:
    """Tell whether the function can be called with `count` positional arguments."""
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    return True


def _lost_digits(captured: list[np.ndarray], traced: Any, place: str) -> tuple[CodedWarning, ...]:
    """Warn of a float32 constant in float64 work, as `jnp.array` at a module's top level makes."""
    if not jax.enable_x64.value:
        return ()
    literals = [np.asarray(v.val) for step in traced.eqns for v in step.invars if hasattr(v, "val")]
    for constant in captured + literals:
        if constant.dtype == np.float32:
            for value in constant.ravel()[:100]:
                if np.isfinite(value) and float(value) != float(str(value)):
                    return (
                        CodedWarning(
                            "float32-constant",
                            f"{place} uses the float32 constant {value!s}, which holds only 7 digits. "
                            "Write it as a plain number or a NumPy array, not as a jnp array.",
                        ),
                    )
    return ()
