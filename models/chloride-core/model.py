"""Chloride in a structure whose mix is unknown: everything is learned from its own cores."""

import jax.numpy as jnp
from chloride_core_checks import checks_of

import jaxrel as rel

prior = rel.Prior(
    surface=rel.LogNormal(median=10.0, log_sd=1.0),  # kg/m³
    diffusion=rel.LogNormal(median=20.0, log_sd=1.5),  # mm²/year, at the reference age
    background=rel.LogNormal(median=0.1, log_sd=1.0),  # kg/m³, cast in with the mix
    noise=rel.LogNormal(median=0.2, log_sd=1.0),  # kg/m³, the error at any level
    noise_cov=rel.LogNormal(median=0.1, log_sd=0.7),  # and the error that grows with the level
    cover=rel.Normal(mean=75.0, sd=10.0, low=0),  # mm
    threshold=rel.LogNormal(mean=1.2, cov=0.3),  # kg/m³
    ageing=0.0,
    reference_age=10.0,  # years
    skip=2.5,  # mm; rain and drying disturb the slices above this depth
    tolerated_noise=0.2,  # kg/m³; with the next, the error beyond which a misfit gets a warning
    tolerated_cov=0.15,
)


def concentration(p, t, depth):
    return rel.laws.diffusion(
        t,
        depth=depth,
        surface=p.surface,
        coefficient=p.diffusion,
        background=p.background,
        ageing=p.ageing,
        reference_time=p.reference_age,
    )


def chloride(p, t):
    return concentration(p, t, p.depth)


def scatter(p, t):
    return jnp.hypot(p.noise, p.noise_cov * chloride(p, t))


def skipped(p):
    return (p.depth >= 0) & (p.depth < p.skip)  # a negative depth is a mistake, and must show


class Slices(rel.observe.Normal):
    """A channel on which the surface layer says nothing."""

    def log_likelihood(self, p, t, reading):
        return jnp.where(skipped(p), 0, super().log_likelihood(p, t, reading))

    def log_beyond(self, p, t, bound, side):
        return jnp.where(skipped(p), 0, super().log_beyond(p, t, bound, side))

    def residual(self, p, t, reading):
        return jnp.where(skipped(p), 0, super().residual(p, t, reading))


def initiation(p, t):
    # The background counts too, or a start above the threshold could be washed out again.
    return p.threshold - jnp.maximum(concentration(p, t, p.cover), p.background)


model = rel.Model(
    prior,
    time="year",
    covariates=["depth"],
    observe={"chloride": Slices(chloride, sd=scatter)},
    limit_states={"initiation": initiation},
    checks=checks_of(concentration),
)
