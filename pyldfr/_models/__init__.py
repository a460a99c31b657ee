"""The public estimators. They hold the arguments, and call the other packages in order.

An estimator's arguments give a Method. `fit` turns the method and a frame into a Model, which is plain numpy
arrays. An Analysis joins the two, and answers the questions that take time.

Modules
    regression    `fit`, and all that a fitted regression answers. Start here
    steps         the four steps of `fit`
    methods       one class for each method: its step 1, its terms and its uncertainty
    analysis      a fit's checks, uncertainty and tests, each found once
    ldfr          LDFR, with gamma and beta
    comparison    LPFR, LPEER and LFPCR
    fpca          step 1 as an estimator of its own
    base          scikit-learn's conventions, saving and pickling
    loading       any estimator from a file
    internals     what other packages may ask of an estimator
"""
