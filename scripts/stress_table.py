"""`stress` against as many random runs, on twenty seeded scenarios of ten published plants.

python scripts/stress_table.py
"""

from learning_table import PLANTS, show

import jaxirl

CONDITIONS = ({"spread": 0.1, "noise": 0.001}, {"spread": 0.3, "noise": 0.0})


def main() -> None:
    show("Plant", "Spread", "Noise", "Simulations", "Worst RMSE, stress", "Worst RMSE, random", header=True)
    as_bad = worse = 0
    for seed, name in enumerate(PLANTS[:10]):
        for conditions in CONDITIONS:
            scenario = jaxirl.Scenario(plant=name, seed=seed, **conditions)
            found = jaxirl.stress(scenario, progress=False)
            study = jaxirl.study(scenario, runs=found.simulations, stability=False, progress=False)
            sampled = float(study.data.tracking_rmse.max())
            as_bad, worse = as_bad + (found.tracking_rmse >= sampled), worse + (found.tracking_rmse > 1.1 * sampled)
            show(name, *conditions.values(), found.simulations, found.tracking_rmse, sampled)
    print(f"\nStress is at least as bad in {as_bad} of 20, and over 10% worse in {worse}.")


if __name__ == "__main__":
    main()
