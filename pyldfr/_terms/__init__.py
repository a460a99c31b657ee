"""From step 1's scores to the design of step 2. Each model is a list of terms, and nothing more.

Notation
    A regressor is some variables x of a row, such as the scores on its subject's trajectory. A term mixes
    them into u = (x - centre) M, and has the columns u_j B_l(t) for some functions of time B. It has a kind,
    and its coefficients are either fixed or penalised with a named variance. A formula is a list of terms.

The models
    published         the paper's
    adaptive          this project's, with its `surfaces`, its `nonlinear` bases and its `score_errors`
    comparison        LPFR, LPEER and LFPCR

What they share
    regressors        the variables that terms are made of
    formula           terms, and the columns that they give
    frame             the rows that a design is built from
    baseline          the intercept functions and the covariates
    random_effects    those of the subject, and the crossed ones
    shared_terms      processes over dates, and the curves' seasons
    confounding       each subject's mean curve and own slow course, which must not pass for an effect
    priors            those of the penalised terms' variances
    specification     each choice of terms that the user left open, with its reason
    clusters          the subjects and blocks of time that inference takes as independent
"""
