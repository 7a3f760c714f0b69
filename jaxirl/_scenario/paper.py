"""The example of arXiv 2308.09872, which is the scenario of anyone who gives no plant."""

from jaxirl._base.types import Plain


def paper_example() -> Plain:
    return {
        "plant": {"A": [[0, 1, 0], [0, -5, 10], [0, -1, -5]], "B": [[0], [0], [1]], "C": [[0, 1, 0]]},
        "model": {
            "A": [[0.0132, 1.0085, -0.0055], [0.0132, -5.0286, 9.9132], [-0.0526, -1.0155, -4.9374]],
            "B": [[-0.0072], [-0.0547], [1.0527]],
        },
        "reference": {"kind": "paper"},
        "simulation": {"dt": 0.01},
        "learning": {"defaults": "paper"},
    }
