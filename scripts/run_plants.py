"""Run every published plant under every law with automatic settings, and print a Markdown table.

    python scripts/run_plants.py [RUNS]

Each cell says whether the nominal plant tracks, and the share of RUNS plants at spread 0.1 that do.
"""

import sys

import numpy as np

import jaxirl
from jaxirl._plants.examples import published

LAWS = ("least-squares", "projection", "frozen")


def trial(name: str, law: str, runs: int) -> tuple[bool, float, str]:
    """Whether the nominal plant tracks, the share under spread, and the main cause of failure."""
    scenario = jaxirl.Scenario(plant=name, law=law)
    nominal, spread = (
        jaxirl.study(scenario, runs=count, spread=width, stability=False, progress=False).to_dict()["cells"][0]
        for count, width in ((1, 1e-300), (runs, 0.1))  # A spread above zero shares the second's compilation.
    )
    failures = (spread if nominal["tracking"] else nominal)["failures"]
    return (
        nominal["tracking"] == 1,
        spread["tracking"],
        max(failures, key=failures.get) if any(failures.values()) else "",
    )


def main(runs: str = "64") -> None:
    print(f"| Plant | States | {' | '.join(LAWS)} | Notes |\n{'| --- ' * (len(LAWS) + 3)}|")
    possible = []
    for name in published():
        try:
            facts, notes = jaxirl.inspect(name).to_dict(), jaxirl.Scenario(plant=name).notes
            results = [trial(name, law, int(runs)) for law in LAWS]
        except jaxirl.InputError as error:
            print(f"| {name} | {'| ' * (len(LAWS) + 1)}{error} |")
            continue
        cells = [
            f"{'yes' if tracks else 'no'}, {share:.0%}" + (f" ({cause})" if cause else "")
            for tracks, share, cause in results
        ]
        said = " ".join(note.split(". ")[0] + "." for note in notes[1:])  # The first is the citation.
        print(f"| {name} | {len(facts['A'])} | {' | '.join(cells)} | {said} |", flush=True)
        if facts["can_follow"]:
            possible.append([result[:2] for result in results])
    if possible:
        totals = [f"{count:.0f}, {share / len(possible):.0%}" for count, share in np.sum(possible, axis=0)]
        print(f"| **The {len(possible)} that can hold a step** | | {' | '.join(totals)} | |")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) <= 2 else sys.exit(__doc__)
