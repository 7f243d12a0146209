"""How close `refine` gets to the optimum, and how close `certify` can prove it to be."""

import _data
import kmedoids
import numpy as np
from _measure import Targets, fastest, timed

import torchsub as ts


def p_median(targets: Targets) -> None:
    rows = []
    for number in range(1, 41):
        distances, medians, optimum = _data.pmed(number)
        greedy = ts.maximize(ts.FacilityLocation.from_distances(distances), medians)
        best = ts.refine(greedy, restarts=20, seed=0)
        costs = greedy.cost, ts.refine(greedy).cost, best.cost, ts.certify(best).cost_lower_bound
        rows.append(100 * (np.array(costs) / optimum - 1))
    greedy_gap, swapped, restarted, bounds = np.transpose(rows)
    detail = f"greedy {greedy_gap.mean():.2f}; without restarts {swapped.mean():.2f}"
    targets.add("pmed: mean % over the optimum", restarted.mean(), high=0.1, detail=detail)
    targets.add(
        "pmed: optimal",
        (restarted == 0).sum(),
        low=30,
        detail=f"without restarts {(swapped == 0).sum()}",
    )
    targets.add("pmed: bounds above the optimum", (bounds > 0).sum(), high=0)
    targets.add("pmed: mean % that the bound lies below", -bounds.mean(), high=0.3)


def medoids(targets: Targets) -> None:
    x = _data.fashion(10_000).vectors.numpy()
    distances, costs = np.maximum(2 - 2 * x @ x.T, 0), {}

    def ours() -> None:
        objective = ts.FacilityLocation.from_distances(distances, device="cpu")
        costs["ours"] = ts.refine(ts.maximize(objective, 100)).cost or 0

    def theirs(threads: int) -> None:
        costs["theirs"] = kmedoids.fasterpam(distances, 100, random_state=0, n_cpu=threads).loss

    seconds, *peer = fastest(ours, lambda: theirs(1), lambda: theirs(-1), rounds=3)
    detail = f"{costs['ours']:.1f} against {costs['theirs']:.1f}"
    targets.add(
        "10,000²: % over FasterPAM's cost",
        100 * (costs["ours"] / costs["theirs"] - 1),
        high=0.2,
        detail=detail,
    )
    detail = f"{seconds:.2f} s against {peer[0]:.2f} s on one thread and {peer[1]:.2f} s on all"
    targets.add("10,000²: time / FasterPAM's", seconds / min(peer), high=0.5, detail=detail)


def certificates(targets: Targets) -> None:
    uber = ts.FacilityLocation.from_points(*_data.uber(), "manhattan")
    for name, objective, k in (("Uber", uber, 20), ("retail", ts.Coverage(_data.retail()), 100)):
        result = ts.refine(ts.maximize(objective, k))
        proof, seconds = timed(lambda result=result: ts.certify(result))  # type: ignore[misc]
        found, bound = result.cost or result.value, proof.cost_lower_bound or proof.upper_bound
        detail = f"{found:.1f} against a bound of {bound:.1f}, in {seconds:.1f} s"
        targets.add(
            f"{name}, k={k}: certified within %",
            100 * abs(found / bound - 1),
            high=1,
            detail=detail,
        )


if __name__ == "__main__":
    report = Targets("optimum")
    for part in (p_median, medoids, certificates):
        part(report)
