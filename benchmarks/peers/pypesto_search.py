"""pyPESTO's multi-start search with Fides over AMICI, on all cores for a given time.

It is run by `searches`, in an environment of its own. The arguments are a PEtab problem's YAML file
and the seconds, which leave out the compilation of the model. It prints the log-likelihoods at
which the starts ended, and the seconds of compilation, as JSON. With a JSON dict of the best point
as a third argument, it profiles every parameter from there for at most those seconds.
"""

import json
import logging
import multiprocessing
import multiprocessing.pool
import os
import sys
import tempfile
import time

import fides
import numpy as np
import pypesto
import pypesto.optimize
import pypesto.petab
import pypesto.profile

# The workers inherit the problem, since AMICI's objects cannot be pickled without HDF5.
INHERITED: list[pypesto.Problem] = []


def ends(seed: int, deadline: float) -> list[float]:
    """With the hybrid of Gauss–Newton and BFGS that Fides's authors found best."""
    np.random.seed(seed)
    (problem,), found = INHERITED, []
    while (left := deadline - time.time()) > 0:
        options = {fides.Options.MAXTIME: left}
        optimizer = pypesto.optimize.FidesOptimizer(fides.HybridFixed(), options, logging.ERROR)
        result = pypesto.optimize.minimize(problem, optimizer, 1, progress_bar=False)
        found.append(-float(result.optimize_result.fval[0]))
    return found


def interval(place: int, start: np.ndarray) -> list[float]:
    """One parameter's profile with pyPESTO's defaults, and its ends at 95%."""
    (problem,) = INHERITED
    optimizer = pypesto.optimize.FidesOptimizer(fides.HybridFixed(), None, logging.ERROR)
    problem.set_x_guesses([start])
    result = pypesto.optimize.minimize(problem, optimizer, 1, progress_bar=False)
    pypesto.profile.parameter_profile(
        problem, result, optimizer, profile_index=[place], progress_bar=False
    )
    found = result.profile_result.list[0][place]
    ratio = pypesto.profile.chi2_quantile_to_ratio(0.95)
    return list(
        pypesto.profile.calculate_approximate_ci(found.x_path[place], found.ratio_path, ratio)
    )


def intervals(pool: multiprocessing.pool.Pool, best: dict[str, float], deadline: float) -> dict:
    """The intervals that it has found by the deadline, on each parameter's own scale."""
    (problem,) = INHERITED
    start = problem.get_full_vector(problem.lb, problem.x_fixed_vals)
    for place in problem.x_free_indices:
        scale = {"lin": float, "log": np.log, "log10": np.log10}[problem.x_scales[place]]
        start[place] = scale(best[problem.x_names[place]])
    start[free] = np.clip(
        start[free := problem.x_free_indices], problem.lb + 1e-9, problem.ub - 1e-9
    )
    tasks = {problem.x_names[i]: pool.apply_async(interval, (i, start)) for i in free}
    for task in tasks.values():
        task.wait(max(deadline - time.time(), 0))
    return {name: x.get() for name, x in tasks.items() if x.ready() and x.successful()}


def main(path: str, seconds: str, best: str = "") -> None:
    logging.disable(logging.CRITICAL)
    start, cores = time.time(), len(os.sched_getaffinity(0))
    with tempfile.TemporaryDirectory() as folder:
        importer = pypesto.petab.PetabImporter.from_yaml(path, folder)
        INHERITED.append(importer.create_problem(verbose=False))
        compiled = time.time()
        with multiprocessing.get_context("fork").Pool(cores) as pool:
            if best:
                own = intervals(pool, json.loads(best), compiled + float(seconds))
                print(
                    json.dumps(
                        {
                            "intervals": own,
                            "compiling": compiled - start,
                            "seconds": time.time() - compiled,
                        }
                    )
                )
                return
            tasks = [(seed, compiled + float(seconds)) for seed in range(cores)]
            found = [x for own in pool.starmap(ends, tasks) for x in own if np.isfinite(x)]
    print(json.dumps({"ends": sorted(found, reverse=True), "compiling": compiled - start}))


if __name__ == "__main__":
    main(*sys.argv[1:])
