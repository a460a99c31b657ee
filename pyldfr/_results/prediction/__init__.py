"""Predictions and their bands (paper, section 4).

Notation
    eta is the linear predictor. Given the fit, and what is known of a subject, it is normal at any row.

Modules
    predict          the whole way, from a query to predictions and bands
    queries          the rows at which a result is wanted
    observations     what is known of their subjects, with each visit counted once
    posterior        the mean and the errors of eta there
    score_errors     the further variance from the estimated trajectories
    forecasts        the further variance at times past the fit
    strange_rows     warnings about rows that are unlike those of the fit
"""
