"""One population as a pure function, with the estimator of its derivatives."""
