"""Mixed-model fit -> predictions, bands and estimated functions, in numpy alone.

From rows to bands
    queries                  the rows at which a result is wanted
    observations, repeats    what is known of their subjects, with each visit counted once
    posterior                the law of the linear predictor there
    score_errors, forecasts  the further variance from the scores, and from times past the fit
    bands, predict           intervals, and the whole way
    strange_rows, cautions   warnings about the rows, and about their predictions

Of the fit itself
    estimates, freedom       its parts as tables, and their degrees of freedom
    fitted_rows              its own data and design again
"""
