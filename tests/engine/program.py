"""One program for any number of devices and hosts: TASK FILE [PORT RANK]."""

import signal
import sys

import jax
import numpy as np

import probint_jax as pj

OPTIONS = {"method": pj.Euler(), "noise": pj.Gaussian(0.1), "key": 0, "save_at": [0.5, 1]}


def problem(rate):
    starts = pj.PerMember(np.linspace(0.5, 1, 1001))
    return pj.Problem(lambda t, y, rate: -rate * y**2, starts, (0, 1), rate)


def compute():
    ensemble = pj.solve(problem(1.0), dt=0.1, **OPTIONS)
    summary = pj.summarize(problem(1.0), dt=0.1, **OPTIONS)
    slope = jax.jit(jax.grad(lambda x: pj.solve(problem(x), dt=0.1, **OPTIONS).mean()[-1]))(1.0)
    statistics = {"mean": summary.mean(), "cov": summary.cov(), "median": summary.quantile(0.5)}
    return {"ys": ensemble.ys, "count": summary.count, "slope": slope, **statistics}


def endless():
    summary = pj.summarize(pj.problems.cubic(), dt=1e-4, members=10**9, progress=True, **OPTIONS)
    return {"count": summary.count}


if __name__ == "__main__":
    task, file, *cluster = sys.argv[1:]
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    jax.config.update("jax_enable_x64", True)
    if cluster:
        address, rank = f"127.0.0.1:{cluster[0]}", int(cluster[1])
        jax.distributed.initialize(
            address, 2, rank, coordinator_bind_address=address, heartbeat_timeout_seconds=10
        )
    results = {"compute": compute, "endless": endless}[task]()
    np.savez(file, devices=jax.device_count(), **results)
