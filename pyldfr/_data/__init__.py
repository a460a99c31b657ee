"""From a data frame to `Visits`: the user's columns as arrays, and the coding that turns results back.

A fit learns a `Schema` from its frame. Every later frame is read by that schema, and so is coded alike.

Notation
    N visits, each with a curve of R points. Subjects and levels are codes from 0, the time is scaled so
    that the fitted visits span [0, 1], and NaN marks what is missing.

Modules
    schema          `Visits`, `Schema`, and `learn`, which makes both
      clock           the time
      variables       the response, the covariates and the factors
      curves          where each curve is in the frame, and its grid
    curve_names     the columns that a pattern means, and the grid that their names spell
    curve_table     the curves' values, a few rows at a time
    columns         one column, with errors that name its row
    spelling        labels that differ only in their spelling, such as 007 and 7
    input_checks    warnings of what the user probably did not mean
    outliers        missing-value codes, far values, and curves of high leverage
    occasions       visits at which different subjects have the same curve
"""
