"""FPCA result -> design. Each model is a list of terms, and nothing more.

The parts
    regressors       the variables that terms are made of
    formula          terms, and the columns that they give
    random_effects   those of the subject, and the crossed ones
    priors           those of the penalised terms' variances
    sharing          processes over dates, seasons, and stretches of time
    frame            the rows that a design is built from
    baseline         the intercept functions and the covariates

The models
    published        the paper's
    adaptive         this project's, with its `nonlinear` bases and its `selection` of random effects
    rivals           LPFR, LPEER and LFPCR
"""
