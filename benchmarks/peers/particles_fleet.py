"""A loop over cracks with IBIS from the package `particles`. Runs in that package's own environment.

Reads a job as JSON on standard input, and prints each setting's seconds a crack and posterior means.
"""

import json
import sys
import time

import numpy as np
import particles
from particles import smc_samplers
from particles_ibis import MOVES, Paris, prior


def means(readings, setting):
    sequence = smc_samplers.MCMCSequenceWF if setting["waste_free"] else smc_samplers.AdaptiveMCMCSequence
    length = setting["moves"] + 1
    move = sequence(mcmc=MOVES[setting["move"]](), len_chain=length)
    model = Paris(data=readings, prior=prior())
    sampler = smc_samplers.IBIS(model, wastefree=setting["waste_free"], len_chain=length, move=move)
    smc = particles.SMC(fk=sampler, N=setting["particles"] // length if setting["waste_free"] else setting["particles"])
    smc.run()
    return [float(np.sum(smc.W * smc.X.theta[name])) for name in ("a0", "dS", "lnC", "m")]


def run(cracks, setting):
    start = time.perf_counter()
    found = [means(readings, setting) for readings in cracks]
    return {"seconds": (time.perf_counter() - start) / len(cracks), "means": found}


if __name__ == "__main__":
    job = json.load(sys.stdin)
    np.random.seed(0)
    with np.errstate(all="ignore"):
        means(job["cracks"][0], job["settings"][0])  # so that compiling is not timed
        print(json.dumps([run(job["cracks"], setting) for setting in job["settings"]]))
