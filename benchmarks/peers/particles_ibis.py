"""The `paris` job with IBIS from the package `particles`. Runs in that package's own environment.

Reads a job as JSON on standard input, and prints each run's seconds and posterior means.
"""

import json
import sys
import time
from collections import OrderedDict

import numpy as np
import particles
from particles import collectors, distributions, smc_samplers

LOG_VARIANCE = np.log1p(0.1508**2)
MOVES = {"random walk": smc_samplers.ArrayRandomWalk, "independent": smc_samplers.ArrayIndependentMetropolis}


class Paris(smc_samplers.StaticModel):
    def logpyt(self, theta, t):
        cycles, crack = self.data[t]
        power = 1 - theta["m"] / 2
        rate = np.exp(theta["lnC"] + theta["m"] * np.log(theta["dS"] * np.sqrt(np.pi)))
        log_crack = np.log(power * rate * cycles + theta["a0"] ** power) / power
        error = np.log(crack) - log_crack + LOG_VARIANCE / 2
        return np.where(np.isnan(error), -np.inf, -(error**2) / (2 * LOG_VARIANCE))


def prior():
    def m_given_ln_c(x):
        return distributions.Normal(3.5 - 0.9 * 0.3 / 0.47 * (x["lnC"] + 33), 0.3 * np.sqrt(1 - 0.9**2))

    laws = {
        "a0": distributions.Gamma(1.0, 1.0),
        "dS": distributions.Normal(60.0, 10.0),
        "lnC": distributions.Normal(-33.0, 0.47),
        "m": distributions.Cond(m_given_ln_c),
    }
    return distributions.StructDist(OrderedDict(laws))


def run(job, seed):
    setting = job["setting"]
    np.random.seed(seed)
    start = time.perf_counter()
    sequence = smc_samplers.MCMCSequenceWF if setting["waste_free"] else smc_samplers.AdaptiveMCMCSequence
    length = setting["moves"] + 1
    sampler = smc_samplers.IBIS(
        Paris(data=job["readings"], prior=prior()),
        wastefree=setting["waste_free"],
        len_chain=length,
        move=sequence(mcmc=MOVES[setting["move"]](), len_chain=length),
    )
    chains = setting["particles"] // length if setting["waste_free"] else setting["particles"]
    smc = particles.SMC(fk=sampler, N=chains, collect=[collectors.Moments()])
    plain_steps = []  # the seconds of those that did not resample
    for _ in job["readings"]:
        before = time.perf_counter()
        next(smc)
        plain_steps += [time.perf_counter() - before] * (not smc.rs_flag)
    seconds = time.perf_counter() - start
    means = {name: [step["mean"][name].item() for step in smc.summaries.moments] for name in ("a0", "dS", "lnC", "m")}
    return {"seconds": seconds, "answer": means, "plain_steps": plain_steps}


if __name__ == "__main__":
    job = json.load(sys.stdin)
    with np.errstate(all="ignore"):
        print(json.dumps([run(job, seed) for seed in job["seeds"]]))
