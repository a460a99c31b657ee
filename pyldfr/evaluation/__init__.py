"""The paper's criteria and ways of splitting, comparisons of models, and Monte Carlo studies."""

# Modules
#     _compare     several models on the same folds
#     _splits      ways to hold visits out
#     _criteria    prediction error, coverage and the other criteria
#     _study       replicates in parallel, with a file to resume from

from pyldfr.evaluation._compare import compare
from pyldfr.evaluation._criteria import band_length, coverage, prediction_error, true_positive_rate
from pyldfr.evaluation._splits import split_last_visits, split_random_visits, split_subjects
from pyldfr.evaluation._study import run_study

__all__ = [
    "band_length",
    "compare",
    "coverage",
    "prediction_error",
    "run_study",
    "split_last_visits",
    "split_random_visits",
    "split_subjects",
    "true_positive_rate",
]
