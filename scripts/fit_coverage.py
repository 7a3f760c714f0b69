"""How often the 95% intervals of `fit` hold the truth, on logs of known plants with strongly coloured noise.

python scripts/fit_coverage.py [COUNT]
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import known_logs  # noqa: E402

if __name__ == "__main__":
    found = known_logs.coverage(range(int(sys.argv[1]) if sys.argv[1:] else 200))
    for name, covered, width in zip(("gain", "dead time"), *found, strict=True):
        print(f"{name}: {covered:.1%} of intervals hold the truth, and they are {width:.2f} times as wide as needed")
