"""A coastal bridge pier: chloride reaches the bars, which corrode, crack the cover and lose their strength."""

import jax.numpy as jnp
import numpy as np

import jaxrel as rel

prior = rel.Prior(
    # The site and the design
    wind_speed=3.69,  # m/s
    sea_wind_share=0.344,
    coast_distance=0.1,  # km
    water_cement=0.45,
    cover=100.0,  # mm
    bar_diameter=31.8,  # mm
    threshold=2.03,  # kg/m³
    corrosion_rate=0.061,  # mg/mm² a year, until the cover cracks
    cracked_speedup=13.0,
    crack_width=0.1,  # mm, at which the cover counts as cracked
    critical_loss=20.0,  # % of the bar's weight
    chloride_sd=1.0,  # kg/m³
    # What the formulas and the workmanship leave uncertain
    wind_factor=rel.Normal(mean=1.0, sd=0.0715),
    salt_factor=rel.LogNormal(mean=1.06, cov=1.25),
    diffusion_factor=rel.LogNormal(mean=1.89, cov=1.84),
    surface_factor=rel.LogNormal(mean=1.43, cov=1.08),
    cover_error=rel.Normal(mean=8.5, sd=16.6),  # mm
    concentration_factor=rel.LogNormal(mean=1.24, cov=0.906),
    threshold_factor=rel.Normal(mean=1.0, sd=0.375),
    cracking_factor=rel.LogNormal(mean=3.86, cov=0.352),
    rate_factor=rel.LogNormal(mean=1.0, cov=0.58),
)

STEEL = 7.85  # mg/mm³
STRENGTHS, MODULI = np.array([21.0, 24, 27, 30, 40]), np.array([23_500.0, 25_000, 26_500, 28_000, 31_000])  # N/mm²

RATING_BOUNDS = [0, 2.3, 5, 20]  # % loss
RATING_TABLE = [
    [0.811, 0, 0, 0],  # no loss at all
    [0.811, 0.159, 0.031, 0],
    [0.268, 0.410, 0.313, 0.009],
    [0.019, 0.120, 0.600, 0.261],
    [0, 0.004, 0.219, 0.776],
]


def ingress(p):
    """Return the surface chloride in kg/m³ and the diffusion coefficient in mm²/year."""
    wind = jnp.maximum(p.wind_factor, 1e-6) * p.wind_speed  # a search far into the tail must not find a NaN
    air = p.salt_factor * 1.29 * p.sea_wind_share * wind**0.386 * p.coast_distance**-0.952
    return {
        "surface": p.concentration_factor * p.surface_factor * 0.988 * air**0.379,
        "coefficient": 100 * p.diffusion_factor * 10 ** (-6.77 * p.water_cement**2 + 10.10 * p.water_cement - 3.14),
    }


def true_cover(p):
    return jnp.maximum(p.cover + p.cover_error, 0)


def percent(p):
    """Return the share of the bar's weight, in %, that 1 mg/mm² of corrosion takes."""
    return 400 / (STEEL * p.bar_diameter)


def modulus(strength):
    """Interpolate the table, and go on in a straight line beyond its ends."""
    slopes = np.diff(MODULI) / np.diff(STRENGTHS)
    below, above = jnp.minimum(strength - STRENGTHS[0], 0), jnp.maximum(strength - STRENGTHS[-1], 0)
    return jnp.interp(strength, STRENGTHS, MODULI) + slopes[0] * below + slopes[-1] * above


def loss_at_cracking(p):
    c, bar, strength = true_cover(p), p.bar_diameter, -20.5 + 21 / p.water_cement
    k0 = ((-0.0005 * bar + 0.028) * c - 0.0292 * bar + 1.27) * (-0.0055 * strength + 1.07)
    k1 = ((0.0007 * bar - 0.04) * c + 0.0663 * bar + 5.92) * (-0.0016 * strength + 1.04)
    to_split = k0 * 0.22 * ((2 * c + bar) ** 2 + bar**2) / (modulus(strength) * (c + bar)) * strength ** (2 / 3)
    to_open = k1 * (c + bar) / (5 * c + 3 * bar) * p.crack_width
    return percent(p) * p.cracking_factor * STEEL / (2 * jnp.pi) * (to_split + to_open)


def loss(p, t):
    """Return the bars' loss of weight in %."""
    onset = rel.laws.diffusion_time(p.threshold_factor * p.threshold, depth=true_cover(p), **ingress(p))
    slow = jnp.maximum(t - onset, 0) * p.corrosion_rate * percent(p) * p.rate_factor
    return slow + (p.cracked_speedup - 1) * jnp.maximum(slow - loss_at_cracking(p), 0)


def chloride(p, t):
    return rel.laws.diffusion(t, depth=p.depth, **ingress(p))


def condition(p, t):
    """Return the loss, but put a pier without any in a class of its own."""
    lost = loss(p, t)
    return jnp.where(lost == 0, -1, lost)


def initiation(p, t):
    """This is 0 at the onset. Unlike the time left until then, it is finite and has a slope everywhere."""
    return p.threshold_factor * p.threshold - rel.laws.diffusion(t, depth=true_cover(p), **ingress(p))


def one_rating_a_visit(posterior):
    years, counts = np.unique(posterior.data.times[~np.isnan(posterior.data["rating"])], return_counts=True)
    if (counts > 1).any():
        return (
            f"Year {years[counts.argmax()]:g} has {counts.max()} ratings, and each counts as a separate inspection. "
            "If one was copied down beside a profile, keep it on one row only."
        )
    return None


model = rel.Model(
    prior,
    time="year",
    covariates=["depth"],
    observe={
        "chloride": rel.observe.Normal(chloride, sd="chloride_sd"),
        "rating": rel.observe.Ordinal(
            condition, bounds=RATING_BOUNDS, table=RATING_TABLE, ratings=["I", "II", "III", "IV"]
        ),
    },
    limit_states={
        "initiation": initiation,
        "cracking": lambda p, t: loss_at_cracking(p) - loss(p, t),
        "strength_loss": lambda p, t: p.critical_loss - loss(p, t),
    },
    checks=[one_rating_a_visit],
)
