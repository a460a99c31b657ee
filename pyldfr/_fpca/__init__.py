"""Step 1 (paper, section 3.1): visits -> FPCA result, by refund or numpy.

Notation
--------
I subjects make N visits. Visit j of subject i, at time t_ij, gives a curve W_ij(s) at R points.
Both s and t are scaled to [0, 1]. <f, g> = sum_r w_r f(s_r) g(s_r), with weights w that sum to 1.

    W_ij(s) = mu(s, t_ij) + sum_k x_ijk phi_k(s) + white noise of variance sigma^2,   k = 1..K
    x_ijk   = xi_ik(t_ij) + e_ijk,           e_ijk ~ N(0, sigma_k^2), the visit's own departure
    xi_ik(t) = m_k(t) + L_k(t) z_ik,         z_ik ~ N(0, I), the subject's trajectory

phi_k and lambda_k are the eigenfunctions and eigenvalues of the covariance pooled over all visits
(the marginal covariance), with <phi_k, phi_k> = 1. Column l of the loadings L_k is sqrt(eta_kl) psi_kl.

Estimation
----------
1. mu, phi_k, lambda_k and sigma^2 come from all the curves, taken as independent.
2. The raw score is x_ijk = <W_ij - mu(., t_ij), phi_k> lambda_k / (lambda_k + sigma^2 / R).
3. m_k, L_k and sigma_k^2 (the dynamics) come from the raw scores, one k at a time.
4. With L and m at subject i's visits, z_ik given the raw scores x is normal, with
   covariance V = (I + L'L / sigma_k^2)^-1 and mean V L'(x - m) / sigma_k^2.

The adaptive method drops the shrinkage in 2, and rotates the leading scores before 3.

Modules
-------
fit            the whole step: the choice of back end and of dynamics
published      what the paper's method makes of it
adaptive       what the adaptive method makes of it
refund         1 and 3 in R, by refund::fpca.lfda. Its numpy twin is
  marginal       1, from sufficient statistics
  nonparametric  3, by smoothing the scores' covariance in time
  parametric     3, with linear, exponential or Matern dynamics
result         what both back ends return, and 2 for new curves
dynamics       4, for every kind of dynamics
expansion      the curves in a fixed basis, from which the step can be fitted again
gaps           missing points of a curve, filled before 1 and 2
preset         Fourier or B-spline functions in place of the phi_k of 1
components     which components the adaptive method keeps, and the rough ones that it adds
low_rank       3, for the adaptive method
support        whether the visits identify nonparametric dynamics, and what to take if not

Sources
-------
Park and Staicu (2015), Longitudinal functional data analysis, Stat 4: the model.
Xiao, Li and Ruppert (2013), Fast bivariate P-splines: the sandwich smoother, JRSS B 75: mu.
Xiao, Zipunnikov, Ruppert and Crainiceanu (2016), Fast covariance estimation for high-dimensional
    functional data, Statistics and Computing 26: phi and lambda (FACE).
Yao, Müller and Wang (2005), Functional data analysis for sparse longitudinal data, JASA 100: 3 and 4.
James, Hastie and Sugar (2000), Principal component models for sparse functional data, Biometrika 87:
    the low-rank model.
"""
