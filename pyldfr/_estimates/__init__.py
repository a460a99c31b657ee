"""Mixed-model fit -> what it says of itself.

estimates     its parts as tables, with step 1 taken as known
freedom       the covariates' degrees of freedom
fitted_rows   its own data and design again
"""
