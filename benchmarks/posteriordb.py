"""Posteriors of posteriordb by jaxrel and by NumPyro's NUTS: `python -m benchmarks.posteriordb FILE ...`.

A file is named after its program, and is JSON with the posterior's `data` and the reference `mean` and `sd`. Each run
has a process of its own, and its time includes compiling. NumPyro's draws double until it meets the reference.
"""

import json
import subprocess
import sys
import time
from pathlib import Path

import jax
from numpyro.infer import MCMC, NUTS

from benchmarks.harness import print_header, print_row, times
from benchmarks.posteriordb_programs import PROGRAMS, arguments, worst_errors

BACKENDS = ("auto", "nuts")
DRAWS = (500, 1000, 2000, 4000, 8000)  # of each of four chains
CLOSE = 0.1
LONGEST = 1800  # seconds


def by_numpyro(program, data, draws):
    jax.config.update("jax_enable_x64", True)
    chains = MCMC(NUTS(program), num_warmup=1000, num_samples=draws, num_chains=4, progress_bar=False)
    chains.run(jax.random.key(0), **data)
    samples = jax.device_get(chains.get_samples())
    return {k: x.mean(axis=0) for k, x in samples.items()}, {k: x.std(axis=0) for k, x in samples.items()}, ""


def by_jaxrel(program, data, backend):
    import jaxrel as rel

    posterior = rel.fit(rel.Model.from_numpyro(program, data), data, backend=backend)
    return posterior.mean, posterior.sd, ", ".join(sorted({warning.code for warning in posterior.warnings}))


def measure(path, how):
    program, data, start = PROGRAMS[path.stem], arguments(path), time.perf_counter()
    mean, sd, remark = by_numpyro(program, data, int(how)) if how.isdigit() else by_jaxrel(program, data, how)
    return time.perf_counter() - start, worst_errors(path, mean, sd), remark


def apart(path, how):
    command = [sys.executable, "-W", "ignore", "-m", "benchmarks.posteriordb", "--one", path, str(how)]
    try:
        return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=LONGEST).stdout)
    except subprocess.SubprocessError as error:
        return (
            float("nan"),
            [float("nan")] * 2,
            "out of time" if isinstance(error, subprocess.TimeoutExpired) else "failed",
        )


def main(paths):
    print_header("Posterior", "Sampler", "Seconds", "Over NumPyro's", "Worst mean, sd", "Worst sd", "Warnings")
    for path in paths:
        for draws in DRAWS:
            if max((peer := apart(path, draws))[1]) < CLOSE:
                break
        runs = {f"NumPyro, 4 × {draws:,}": peer} | {f"`{backend}`": apart(path, backend) for backend in BACKENDS}
        for name, (seconds, errors, remark) in runs.items():
            print_row(
                path.stem, name, f"{seconds:.1f}", times(seconds / peer[0]), *(f"{x:.3f}" for x in errors), remark
            )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure(Path(sys.argv[2]), sys.argv[3])))
    else:
        main(map(Path, sys.argv[1:]))
