"""Mixed-model fit -> what it says of itself.

estimates     its parts as tables, with step 1 taken as known
intervals     one routine, from any kind of error to a table of limits
freedom       the covariates' degrees of freedom
fitted_rows   its own data and design again
"""
