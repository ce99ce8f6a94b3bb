"""The paper's two power figures, with Algorithm 2 as printed."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks import peers, scenarios
from benchmarks.harness import arguments, quiet_test, table, trials

RATIOS = np.linspace(0, 1, 101)
LEARNERS = ("lasso", "logistic", "xgboost", "auto")


def dense_curves(n: int, count: int) -> dict[str, np.ndarray]:
    scenario = scenarios.paper(flipped=True)
    large = scenario(100_000, np.random.default_rng(0))
    rho = scenarios.true_rho(scenario)
    total_variation = np.abs(large.proba - large.truth)[:, 1].mean()

    def trial(rng: np.random.Generator, seed: int) -> list[np.ndarray]:
        s = scenario(n, rng)
        result = quiet_test(s, seed, distinguisher="logistic", fold_correction=False)
        counts = peers.grasp_counts(s.y, s.proba[:, 1], rng)
        grasp = [peers.grasp_p_value(counts, ratio * total_variation) < 0.05 for ratio in RATIOS]
        # The test rejects exactly the tolerances under delta_min.
        return [
            *(r.delta_min > RATIOS * rho for r in (result.cross, result.split)),
            np.array(grasp),
        ]

    power = trials(f"dense {n}", count, trial).mean(axis=0)
    return dict(zip(("cross-fit", "split", "GRASP"), power, strict=True))


def sparse_curves(n: int, count: int) -> dict[str, np.ndarray]:
    scenario = scenarios.paper(sparse=True, flipped=True)
    rho = scenarios.true_rho(scenario)

    def trial(rng: np.random.Generator, seed: int) -> list[np.ndarray]:
        s = scenario(n, rng)
        results = (quiet_test(s, seed, distinguisher=d, fold_correction=False) for d in LEARNERS)
        return [result.cross.delta_min > RATIOS * rho for result in results]

    return dict(zip(LEARNERS, trials("sparse", count, trial).mean(axis=0), strict=True))


def main() -> None:
    parsed = arguments(__doc__, output={"default": "paper_power.png", "help": "the figure's path"})
    sizes, count = ((200,), 1) if parsed.quick else ((1000, 2000, 3000), 50)
    figure, rows = Figure(figsize=(10, 3.8), layout="constrained"), []
    dense, sparse = figure.subplots(1, 2, sharey=True)
    for colour, n in enumerate(sizes):
        for (name, power), dashes in zip(
            dense_curves(n, count).items(), ("-", "--", ":"), strict=True
        ):
            dense.plot(RATIOS, power, dashes, color=f"C{colour}", label=f"{name}, {n:,} rows")
            rows.append(["dense", name, n, power])
    for name, power in sparse_curves(sizes[0], min(count, 20)).items():
        sparse.plot(RATIOS, power, label=name)
        rows.append(["sparse", name, sizes[0], power])
    for axes, title in ((dense, "Dense setting"), (sparse, f"Sparse setting, {sizes[0]:,} rows")):
        axes.set(title=title, xlabel="Tolerance over the true separation", ylabel="Power")
        axes.legend(fontsize=8, loc="lower left", frameon=False)
    figure.savefig(parsed.output, dpi=110)
    halfway = ([*row[:3], f"{RATIOS[row[3] >= 0.5].max(initial=0):.2f}"] for row in rows)
    table(
        "The largest tolerance ratio with power 1/2", ["setting", "test", "rows", "ratio"], halfway
    )


if __name__ == "__main__":
    main()
