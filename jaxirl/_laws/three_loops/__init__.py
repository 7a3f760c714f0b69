"""The observer, closed-loop and model-following loops of arXiv 2308.09872, on which the learning laws build."""
