"""The published equations of the `chloride` study in NumPy, with the papers' symbols and none of jaxrel."""

import numpy as np
from scipy.special import erfc, erfcinv

FACTORS = {
    "wind_factor": ("normal", 1, 0.0715),
    "salt_factor": ("lognormal", 1.06, 1.25),
    "diffusion_factor": ("lognormal", 1.89, 1.84),
    "surface_factor": ("lognormal", 1.43, 1.08),
    "cover_error": ("normal", 8.5, 16.6),
    "concentration_factor": ("lognormal", 1.24, 0.906),
    "threshold_factor": ("normal", 1, 0.375),
    "cracking_factor": ("lognormal", 3.86, 0.352),
    "rate_factor": ("lognormal", 1, 0.58),
}


def draw(count, seed=0):
    generator, factors = np.random.default_rng(seed), {}
    for name, (family, mean, spread) in FACTORS.items():
        z, log_sd = generator.normal(size=count), np.sqrt(np.log1p(spread**2))
        factors[name] = mean + spread * z if family == "normal" else mean * np.exp(log_sd * z - log_sd**2 / 2)
    return factors


class Piers:
    def __init__(self, factors, u=3.69, r=0.344, d=0.1, w=0.45, cover=100, phi=31.8, ct=2.03):
        x1, x2, x3, x4, x5, x6, x7, x8, x9 = factors.values()
        self.surface = x6 * x4 * 0.988 * (x2 * 1.29 * r * (x1 * u) ** 0.386 * d**-0.952) ** 0.379
        self.diffusion = x3 * 10 ** (-6.77 * w**2 + 10.10 * w - 3.14)
        c, fc, percent, share = np.maximum(cover + x5, 0), -20.5 + 21 / w, 400 / (7.85 * phi), x7 * ct / self.surface
        onset = (0.1 * c / (2 * erfcinv(np.clip(share, 1e-300, 1 - 1e-12)))) ** 2 / self.diffusion
        self.onset = np.where(share <= 0, 0, np.where(share >= 1, np.inf, onset))
        ec = np.interp(fc, [21, 24, 27, 30, 40], [23500, 25000, 26500, 28000, 31000])
        k0 = ((-0.0005 * phi + 0.028) * c - 0.0292 * phi + 1.27) * (-0.0055 * fc + 1.07)
        k1 = ((0.0007 * phi - 0.04) * c + 0.0663 * phi + 5.92) * (-0.0016 * fc + 1.04)
        first = k0 * 0.22 * ((2 * c + phi) ** 2 + phi**2) / (ec * (c + phi)) * fc ** (2 / 3)
        self.at_crack = percent * x8 * 7.85 / (2 * np.pi) * (first + k1 * (c + phi) / (5 * c + 3 * phi) * 0.1)
        self.rate = 0.061 * percent * x9

    def chloride(self, z, t):
        return self.surface * erfc(0.1 * z / (2 * np.sqrt(self.diffusion * t)))

    def loss(self, t):
        slow = np.maximum(t - self.onset, 0) * self.rate
        return np.where(slow <= self.at_crack, slow, self.at_crack + 13 * (slow - self.at_crack))

    def weights(self, sd):
        """Return the likelihood of profile C, scaled to a mean of 1."""
        profile = {10: 5.5, 30: 4.0, 50: 2.6, 70: 1.5, 90: 0.8}
        likelihood = np.exp(-sum((self.chloride(z, 30) - found) ** 2 for z, found in profile.items()) / (2 * sd**2))
        return likelihood / likelihood.mean()


def scatter_over_binomial(weights, failed):
    """Return the limit, for many draws, of a weighted count's sd over that of a plain count."""
    pf = np.mean(weights * failed)
    return np.sqrt(np.mean(weights**2 * (failed - pf) ** 2) / (pf * (1 - pf)))
