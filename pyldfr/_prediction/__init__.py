"""Mixed-model fit -> predictions and bands, in numpy alone.

queries                  the rows at which a result is wanted
observations, repeats    what is known of their subjects, with each visit counted once
posterior                the law of the linear predictor there
score_errors, forecasts  the further variance from the scores, and from times past the fit
bands, predict           intervals, and the whole way
strange_rows, cautions   warnings about the rows, and about their predictions
"""
