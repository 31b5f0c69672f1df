"""A diffrax model of 50 readings, solved once for all of them against once for each."""

import diffrax
import jax.numpy as jnp
import numpy as np

import jaxrel as rel
from benchmarks.harness import print_header, print_row, timed_runs, times

PRIOR = rel.Prior(start=rel.LogNormal(mean=1, cov=0.2), rate=rel.LogNormal(mean=0.015, cov=0.2), seasons=0)


def solved(p, end, saved):
    paris = diffrax.ODETerm(
        lambda t, a, rate: rate * (1 + p.seasons * jnp.sin(t * jnp.pi / 24)) * (a / (1 + 0.2 * a)) ** 1.5
    )
    control = diffrax.PIDController(rtol=1e-8, atol=1e-8)
    settings = {"saveat": saved, "stepsize_controller": control}
    return diffrax.diffeqsolve(paris, diffrax.Tsit5(), 0, end, None, jnp.asarray(p.start), p.rate, **settings).ys


def at_one_time(p, t):
    return solved(p, t, diffrax.SaveAt(t1=True))[0]


def at_all_times(p, times):
    return solved(p, times[-1], diffrax.SaveAt(ts=times))


def measure(seasons):
    each, once = (
        rel.Model(PRIOR.replace(seasons=seasons), observe={"crack": rel.observe.Normal(crack, sd=0.2)})
        for crack in (at_one_time, rel.Trajectory(at_all_times))
    )
    data = once.simulate(np.linspace(4, 200, 50), truth={"start": 1.1, "rate": 0.016})

    def runs_of(model):
        return timed_runs(lambda seed: rel.fit(model, data, backend="smc", seed=seed), range(4))

    runs = runs_of(each), runs_of(once)
    slow, fast = (np.median([run["seconds"] for run in some[1:]]) for some in runs)
    first, second = (some[0]["answer"] for some in runs)
    apart = max(abs(first.mean[name] - second.mean[name]) / first.sd[name] for name in first.mean)
    return f"{slow:.3g}", f"{fast:.3g}", times(slow / fast), f"{apart:.1g}"


def main():
    print_header("Load", "A solve for each reading, s", "`Trajectory`, s", "Ratio", "Means differ by, sd")
    for load, seasons in (("steady", 0.0), ("seasonal", 0.5)):
        print_row(load, *measure(seasons))


if __name__ == "__main__":
    main()
