"""Four posteriors of posteriordb (Magnusson and others), as NumPyro programs. This file does not load jaxrel."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, plate, sample


def half_student(scale):
    return dist.FoldedDistribution(dist.StudentT(3, 0, scale))


def eight_schools(sigma, y):
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    with plate("schools", len(y)):
        theta = deterministic("theta", mu + tau * sample("offset", dist.Normal()))
        sample("y", dist.Normal(theta, sigma), obs=y)


def diamonds(x, y):
    b = sample("b", dist.Normal().expand([x.shape[1]]))
    intercept, sigma = sample("Intercept", dist.StudentT(3, 8, 10)), sample("sigma", half_student(10))
    sample("y", dist.Normal(intercept + x @ b, sigma), obs=y)


def lotka_volterra(y):
    theta = sample("theta", dist.TruncatedNormal(np.array([1, 0.05, 1, 0.05]), np.array([0.5, 0.05] * 2), low=0))
    start = sample("z_init", dist.LogNormal(np.log(10), 1).expand([2]))
    sigma = sample("sigma", dist.LogNormal(-1, 1).expand([2]))

    def rates(logs):
        return jnp.array([theta[0] - theta[1] * jnp.exp(logs[1]), theta[3] * jnp.exp(logs[0]) - theta[2]])

    def step(x, _, h=0.25):  # Runge–Kutta in the logarithms, which keeps the populations positive
        a = rates(x)
        b = rates(x + h / 2 * a)
        c = rates(x + h / 2 * b)
        return x + h / 6 * (a + 2 * b + 2 * c + rates(x + h * c)), x

    logs = jax.lax.scan(step, jnp.log(start), length=4 * len(y))[1][::4]
    sample("y", dist.LogNormal(logs, sigma), obs=y)


def accel_gp(basis, frequencies, basis_sigma, frequencies_sigma, y):
    def curve(suffix, centre, width, basis, frequencies):
        intercept = sample(f"Intercept{suffix}", dist.StudentT(3, centre, width))
        sd = sample(f"sdgp{suffix}_1", half_student(36))
        length = sample(f"lscale{suffix}_1", dist.InverseGamma(1.124909, 0.0177))
        weights = sample(f"zgp{suffix}_1", dist.Normal().expand([len(frequencies)]))
        spectrum = sd * (np.sqrt(2 * np.pi) * length) ** 0.5 * jnp.exp(-((length * frequencies) ** 2) / 4)
        return intercept + basis @ (spectrum * weights)

    mean, log_sd = curve("", -13, 36, basis, frequencies), curve("_sigma", 0, 10, basis_sigma, frequencies_sigma)
    sample("y", dist.Normal(mean, jnp.exp(log_sd)), obs=y)


PROGRAMS = {program.__name__: program for program in (eight_schools, diamonds, lotka_volterra, accel_gp)}
_ARGUMENTS = {
    "eight_schools": lambda d: {"sigma": 1.0 * d["sigma"], "y": 1.0 * d["y"]},
    "diamonds": lambda d: {"x": d["X"][:, 1:] - d["X"][:, 1:].mean(axis=0), "y": d["Y"]},
    "lotka_volterra": lambda d: {"y": np.vstack([d["y_init"], d["y"]])},
    "accel_gp": lambda d: {
        "basis": d["Xgp_1"],
        "frequencies": d["slambda_1"][:, 0],
        "basis_sigma": d["Xgp_sigma_1"],
        "frequencies_sigma": d["slambda_sigma_1"][:, 0],
        "y": d["Y"],
    },
}


def arguments(path):
    return _ARGUMENTS[path.stem]({name: np.array(x) for name, x in json.loads(path.read_text())["data"].items()})


def worst_errors(path, mean, sd):
    """Return the largest error of a mean, in reference sd, and the largest relative error of an sd."""
    truth, errors = json.loads(path.read_text()), []
    for label, true_sd in truth["sd"].items():
        name, _, index = label.rstrip("]").partition("[")
        found = [np.ravel(moment[name])[int(index or 1) - 1] for moment in (mean, sd)]
        errors.append([(found[0] - truth["mean"][label]) / true_sd, found[1] / true_sd - 1])
    return np.abs(errors).max(axis=0).tolist()
