"""The models of the files here. A saved file knows its model, so never change one."""

import runpy
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxrel as rel

FIRST = runpy.run_path(Path(__file__).parents[1] / "format-1" / "cases.py")
LINE, READINGS, SAVED, part = (FIRST[name] for name in ("LINE", "READINGS", "SAVED", "part"))
HELD = part(READINGS, slice(SAVED))
BARS = {"bar": ["A", "B", "A"], **HELD}


def line(time, y=None):
    a, b = numpyro.sample("a", dist.Normal(0, 1)), numpyro.sample("b", dist.Normal(0.5, 0.5))
    numpyro.sample("seen", dist.Normal(a + b * time, 2), obs=y)


def external():
    solver = rel.External(lambda a, b, t: a + b * t, max_calls=80)
    return rel.Model(LINE.prior, observe={"y": rel.observe.Normal(lambda p, t: solver(p.a, p.b, t), sd=2)})


def hierarchy():
    prior = rel.Prior(
        a=rel.Normal(mean=0, sd=1),
        b=lambda p: rel.Normal(mean=0.5 + 0 * p.a, sd=0.5),
        both=lambda p: jnp.stack([p.a, p.b]),
        law=rel.Choice([0.7, 0.3]),
        load=rel.Recurring(rel.Gumbel(mean=2, cov=0.2)),
    )
    return rel.Model(prior, observe=LINE.observe, limit_states={"worn": lambda p, t: 12 - p.a - p.b * t - p.load})


def structure():
    return rel.Structure(LINE, by="bar", shared=["a"], correlation={"b": 0.5})


def from_samples():
    return rel.Posterior.from_samples({"a": np.sin(np.arange(500.0) ** 2)})


def _earlier(name):
    model, readings, backend = FIRST["CASES"][name]
    return lambda: FIRST["model_of"](model), readings, backend, model


# A file's name, with what builds its model, its readings, its back end, and the model of format 1 that it equals.
CASES = {
    **{name: _earlier(name) for name in ("static-ibis", "static-nuts", "static-gmpf", "repairs")},
    **{name: _earlier(name) for name in ("process-kalman", "process-bootstrap", "inner-kalman")},
    **{f"static-{name}": (lambda: LINE, READINGS, name, "LINE") for name in ("ais", "ibis-mcmc")},
    "external": (external, READINGS, "ibis", "LINE"),
    "hierarchy": (hierarchy, READINGS, "ibis", "LINE"),
    "numpyro": (lambda: rel.Model.from_numpyro(line, HELD, time="time"), READINGS, "ibis", "LINE"),
}
