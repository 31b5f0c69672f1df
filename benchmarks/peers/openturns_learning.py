"""Active learning in OpenTURNS: a Matérn process, the U function and subset sampling. Runs in its own environment.

Reads a job as JSON on standard input, and prints the estimate, its interval and the calls of one run.
The variables are standardised, as the process's default bounds expect.
"""

import json
import signal
import sys

import openturns as ot
import openturns.experimental as otexp
from openturns_tails import FAMILIES, FORMULAS


def run(job):
    marginals = [(FAMILIES[kind](mean, sd) - mean) / sd for kind, mean, sd in job["variables"]]
    names, prior = [f"x{i}" for i in range(len(marginals))], ot.JointDistribution(marginals)
    scaled = [f"{mean} + {sd} * x{i}" for i, (_, mean, sd) in enumerate(job["variables"])]
    g = ot.ComposedFunction(ot.SymbolicFunction(names, [FORMULAS[job["name"]]]), ot.SymbolicFunction(names, scaled))
    ot.RandomGenerator.SetSeed(job["seed"])
    box = ot.JointDistribution([ot.Uniform(-4, 4)] * len(names))  # as far as jaxrel's first calls reach
    design = ot.LHSExperiment(box, 8 + 2 * len(names)).generate()
    kernel, trend = ot.MaternModel([1.0] * len(names), 2.5), ot.ConstantBasisFactory(len(names)).build()
    fitter = ot.GaussianProcessFitter(design, g(design), kernel, trend)
    event = ot.ThresholdEvent(ot.CompositeRandomVector(g, ot.RandomVector(prior)), ot.LessOrEqual(), 0.0)
    sampler = ot.SubsetSampling(event)
    sampler.setBlockSize(1000)
    sampler.setMaximumOuterSampling(job["samples"] // 1000)
    learner = otexp.ActiveLearningReliabilityAlgorithm(fitter, sampler, otexp.ActiveLearningUFunction(0.0, 2.0))
    learner.setMaximumIterations(job["most"] - design.getSize())
    learner.setConvergenceCriterion(learner.PROBABILITY_UNCERTAINTY)
    learner.setConvergenceCriterionThreshold(job["width"])
    learner.setSimulationAlgorithmSeed(job["seed"])
    learner.run()
    result = learner.getResult()
    interval = result.getProbabilityConfidenceInterval()
    ends = {"lower": interval.getLowerBound()[0], "upper": interval.getUpperBound()[0]}
    return {"pf": result.getProbabilityEstimate(), "calls": learner.getInputDoE().getSize()} | ends


if __name__ == "__main__":
    ot.Log.Show(ot.Log.NONE)
    job = json.load(sys.stdin)
    signal.alarm(job["patience"])
    print(json.dumps(run(job)))
