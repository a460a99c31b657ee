"""Step 2: design -> mixed-model fit, by nlme, mgcv or numpy. Nothing here knows of curves.

Notation
    N rows of I subjects in G groups. Given the effects, the responses y are independent, with
    the log-likelihood l(eta) of their distribution, and

        eta = offset + C c + g[group] + Z b[subject] + local effects.

    C (N, P) holds p fixed columns, the penalised blocks, and the crossed factors' indicators. A
    block's or a factor's coefficients are N(0, v I), or else a process in time. A group's effect is
    N(0, v_group), and a subject's q effects are N(0, D). The local effects are a process within the subject,
    and each visit's own.

    Each random effect is written as its standard deviation times a *unit effect* u ~ N(0, I)
    (Bates et al. 2015), so that a variance of zero is no special case. With A the columns of
    all unit effects and W = -l''(eta), their posterior precision is H = A' W A + J, where J is
    the identity but for zeros at the fixed effects, and a tridiagonal block for each process.

The criterion
    The variances minimise minus twice the restricted log-likelihood,

        F = -2 l(eta) + u' J u + log |H| - log |J| - p log(2 pi),

    at the u that minimises the first two terms. This is exact for a Gaussian response (Patterson and
    Thompson 1971), and Laplace's approximation for the others (Wood 2011). Given the variances, the
    effects are N(u, H^-1).
    A variance with a prior adds its penalty to F, and is then estimated by its posterior mode.

Modules
    fit                 the whole step, and the choice among three engines:
      nlme, mgcv          those in R, with what they share in `r_engines`
      reml                their numpy twin: Newton's method in the variances' `coordinates`
    design              what an engine takes and returns
    variances           the variances by name, their priors, and the spectra of smooth functions
    markov              processes in time
    scales              the prior of all the effects
    whitening           the local effects, whose elimination turns W into W~
    equations           H, factorised in one of two orders:
      by_subjects         for many subjects, who are eliminated first
      by_levels           for a few who share many dates, which are
    criterion           F and its derivatives: `exact` for a Gaussian response, and else `laplace`
    conditional         a subject's effects alone, for predictions and residuals
    autocorrelation     the test for a serial process that the model lacks

Sources
    Bates, Mächler, Bolker and Walker (2015), Journal of Statistical Software 67(1).
    Gilmour, Thompson and Cullis (1995), Biometrics 51, 1440-1450.
    Patterson and Thompson (1971), Biometrika 58, 545-554.
    Rue and Held (2005), Gaussian Markov Random Fields.
    Solin and Särkkä (2020), Statistics and Computing 30, 419-446.
    Wood (2011), Journal of the Royal Statistical Society B 73, 3-36.
"""
