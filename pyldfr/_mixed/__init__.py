"""Step 2: design -> mixed-model fit, by nlme, mgcv or numpy. Nothing here knows of curves.

Notation
    N rows of I subjects in G groups. Given the effects, the responses y are independent, with
    the log-likelihood l(eta) of their distribution, and

        eta = offset + C c + g[group] + Z b[subject] + local effects.

    C (N, P) holds p fixed columns, the penalised blocks, and the crossed factors' indicators. A
    block's or a factor's coefficients are N(0, v I), a group's effect is N(0, v_group), and a subject's
    q effects are N(0, D). The local effects are a process within the subject, and each visit's own.

    Each random effect is written as its standard deviation times a *unit effect* u ~ N(0, I)
    (Bates et al. 2015), so that a variance of zero is no special case. With A the columns of
    all unit effects and W = -l''(eta), their posterior precision is H = A' W A + J, where J is
    the identity but for zeros at the fixed effects.

The criterion
    The variances minimise minus twice the restricted log-likelihood,

        F = -2 l(eta) + u' J u + log |H| - p log(2 pi),    at the u that minimises the first two terms.

    This is exact for a Gaussian response (Patterson and Thompson 1971), and Laplace's
    approximation for the others (Wood 2011). Given the variances, the effects are N(u, H^-1).
    A variance with a prior adds its penalty to F, and is then estimated by its posterior mode.

Modules
    design, variances   what an engine takes and returns
    whitening           the local effects, whose elimination turns W into W~
    sums                A' W~ A, from one pass over the rows
    equations           H, factorised by eliminating subjects, then groups
    conditional         a subject's effects alone, for predictions and residuals
    priors              those penalties
    criterion           F and its gradient
    coordinates, reml   the numpy optimiser
    r_engines, fit      nlme and mgcv, and the choice among the three

Sources
    Bates, Mächler, Bolker and Walker (2015), Journal of Statistical Software 67(1).
    Patterson and Thompson (1971), Biometrika 58, 545-554.
    Rue and Held (2005), Gaussian Markov Random Fields.
    Wood (2011), Journal of the Royal Statistical Society B 73, 3-36.
"""
