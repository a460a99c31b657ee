"""FPCA result -> design. Each model is a list of terms, and nothing more.

The parts
    regressors       the variables that terms are made of
    formula          terms, and the columns that they give
    random_effects   those of the subject, and the crossed ones
    priors           those of the penalised terms' variances
    specification    each choice of terms that the user left open, with its reason
    shared_terms     processes over dates, and the curves' seasons
    clusters         the subjects and blocks of time that inference takes as independent
    frame            the rows that a design is built from
    baseline         the intercept functions and the covariates

The models
    published        the paper's
    adaptive         this project's, with its `surfaces`, its `nonlinear` bases and its `score_errors`
    rivals           LPFR, LPEER and LFPCR
"""
