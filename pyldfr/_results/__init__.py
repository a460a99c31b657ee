"""A fitted model, and all that is worked out from it, in numpy alone.

Notation
    The mixed model's P coefficients are c. Nearly every estimate is a linear function a'c of them, and a row
    a is called a contrast. Time runs from 0 to 1 here, and a table turns it back into the user's units.

Modules
    model          all that a fit leaves behind
    estimates      its parts as tables: variances, coefficients, gamma and the random effects
    intervals      the one routine from an estimate and its errors to confidence limits
    fitted_rows    the fitted visits again, and their places in the user's frame
    summary        the fit in words and tables
    prediction/    predictions and their bands, for known and new subjects
    inference/     effects with their standard errors, and tests
    checks/        residuals, and whether the model fits
    storage/       the model file
"""
