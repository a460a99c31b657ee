# The tables of a published fit, from a real lme, gls or gam object. Needs terms.R.

# What the tables need of a fit to the rows `d`:
#
# coefficients, covariance, term   of the fixed and penalised columns
# eta, variance                    each row's linear predictor, and its error's variance
# noise                            the variance of a new Gaussian response around that
# variances                        in the order of pyldfr's variances_
ldfr_estimates <- function(fit, d, about) {
  read <- if (inherits(fit, "gam")) ldfr_read_gam else ldfr_read_lme
  found <- read(fit, d, about)
  if (!is.null(about$offset)) found$eta <- found$eta + d[[about$offset]]
  found
}

# lme reports no joint covariance of the fixed and the penalised effects. Let C be the
# columns that subjects share, P their prior precision, V a subject's covariance given
# their coefficients b, and N the white noise in it. Then
#
#   cov(b) = (sum C' V^-1 C + P)^-1
#   eta = y - A (y - C b),   A = N V^-1
#   var(eta) = A C cov(b) C' A' + N - A N.
ldfr_read_lme <- function(fit, d, about) {
  frame <- stats::model.frame(stats::formula(fit), d)
  y <- c(stats::model.response(frame))
  shared <- ldfr_shared_effects(fit, d, about)
  errors <- ldfr_lme_errors(fit, d, about)
  columns <- shared$columns
  eta <- y - c(columns %*% shared$coefficients)
  precision <- diag(1 / shared$prior, ncol(columns))
  variance <- errors$noise
  for (rows in split(seq_along(y), d[[about$subject]])) {
    own <- columns[rows, , drop = FALSE]
    inverse <- chol2inv(chol(errors$covariance(rows)))
    whitened <- inverse %*% own
    precision <- precision + crossprod(own, whitened)
    noise <- errors$noise[rows]
    columns[rows, ] <- noise * whitened
    eta[rows] <- y[rows] - noise * c(inverse %*% eta[rows])
    variance[rows] <- noise - noise^2 * diag(inverse)
  }
  covariance <- chol2inv(chol(precision))
  list(
    coefficients = shared$coefficients, covariance = covariance, term = shared$term,
    eta = eta, variance = variance + ldfr_se(columns, covariance)^2, noise = errors$noise,
    variances = c(
      errors$residual, errors$subject, shared$prior[match("(group)", shared$term, 0)],
      errors$serial, shared$prior[match(about$crossed, shared$term)]
    )
  )
}

# The fixed effects, the penalised ones and the groups', with their prior variances.
ldfr_shared_effects <- function(fit, d, about) {
  columns <- stats::model.matrix(stats::formula(fit), d)
  term <- ldfr_term_of(stats::formula(fit), attr(columns, "assign"))
  coefficients <- if (inherits(fit, "gls")) stats::coef(fit) else nlme::fixef(fit)
  prior <- rep(Inf, ncol(columns))
  if (length(about$penalised)) {
    columns <- do.call(cbind, c(list(columns), d[about$penalised]))
    term <- c(term, rep(about$penalised, vapply(d[about$penalised], ncol, 1)))
    coefficients <- c(coefficients, fit$coefficients$random[[about$all]])
    prior <- c(prior, diag(ldfr_lme_covariance(fit, about$all)))
  }
  if (!is.null(about$group)) {
    groups <- ldfr_dummies(d[[about$group]])
    effects <- fit$coefficients$random[[about$group]]
    labels <- as.character(fit$groups[[about$group]])[apply(groups, 2, which.max)]
    columns <- cbind(columns, groups)
    term <- c(term, rep("(group)", ncol(groups)))
    coefficients <- c(coefficients, effects[match(labels, rownames(effects))])
    prior <- c(prior, rep(ldfr_lme_covariance(fit, about$group), ncol(groups)))
  }
  list(columns = columns, term = term, coefficients = unname(coefficients), prior = prior)
}

ldfr_lme_covariance <- function(fit, level) {
  pd <- fit$modelStruct$reStruct[[level]]
  if (is.null(pd)) matrix(0, 0, 0) else as.matrix(pd) * fit$sigma^2
}

# A subject's own effects, serial process and white noise.
ldfr_lme_errors <- function(fit, d, about) {
  sd <- as.numeric(attr(fit$residuals, "std"))
  time <- d[[about$time]]
  subject <- ldfr_lme_covariance(fit, about$subject)
  line <- cbind(1, time)[, seq_len(ncol(subject)), drop = FALSE]
  process <- fit$modelStruct$corStruct
  serial <- c(range = 1, nugget = 1)
  if (!is.null(process)) serial <- stats::coef(process, unconstrained = FALSE)
  nugget <- serial[["nugget"]]
  list(
    noise = nugget * sd^2, residual = nugget * fit$sigma^2, subject = diag(subject),
    serial = if (!is.null(process)) (1 - nugget) * fit$sigma^2,
    covariance = function(rows) {
      own <- line[rows, , drop = FALSE]
      decay <- exp(-abs(outer(time[rows], time[rows], "-")) / serial[["range"]])
      correlation <- (1 - nugget) * decay + diag(nugget, length(rows))
      own %*% subject %*% t(own) + correlation * tcrossprod(sd[rows])
    }
  )
}

ldfr_read_gam <- function(fit, d, about) {
  family <- ldfr_families[[about$family]]
  scale <- ldfr_gam_scale(fit, family$scaled)
  columns <- stats::predict(fit, type = "lpmatrix")
  term <- ldfr_term_of(fit$pterms, fit$assign)
  for (smooth in fit$smooth) term[smooth$first.para:smooth$last.para] <- smooth$label
  columns[, term %in% about$visit] <- 0 # Predictions leave out a visit's own effect.
  covariance <- fit$Vp * scale / fit$sig2

  variances <- unname(scale / fit$sp[about$variances])
  if (!is.null(pair <- fit$pair)) {
    sp <- fit$sp[seq_along(pair$directions)]
    precision <- Reduce("+", Map("*", pair$directions, sp / scale))
    subject <- pair$root %*% solve(precision, t(pair$root), tol = 0)
    variances <- c(diag(subject), variances)
  }
  residual <- if (about$family == "gaussian") scale
  if (about$family == "student_t") {
    theta <- fit$family$getTheta(TRUE)
    residual <- theta[2]^2 * theta[1] / (theta[1] - 2)
  }
  list(
    coefficients = unname(fit$coefficients), covariance = covariance, term = term,
    eta = c(columns %*% fit$coefficients), variance = ldfr_se(columns, covariance)^2,
    noise = if (about$family == "gaussian") scale / fit$prior.weights else 0,
    variances = c(residual, variances)
  )
}

ldfr_limits <- function(estimate, se, freedom = Inf) {
  margin <- stats::qt(0.975, freedom) * se
  data.frame(estimate, se, lower = estimate - margin, upper = estimate + margin)
}

ldfr_coefficients <- function(found, about) {
  at <- unlist(lapply(about$covariates, function(name) which(found$term == name)))
  se <- sqrt(diag(found$covariance)[at])
  table <- ldfr_limits(found$coefficients[at], se, about$freedom)
  cbind(table, p_value = 2 * stats::pt(-abs(table$estimate / se), about$freedom))
}

# The functions of the position that the beta_k(t) multiply in gamma(s, t), and how far
# each score moves if the whole curve rises by 1. Scores weigh the points by W and
# integrals by the trapezoid rule's T, whence phi (phi' T phi)^-1 phi' W phi.
ldfr_gamma_basis <- function(step, discrete = FALSE) {
  steps <- diff(step$position)
  trapezoid <- (c(0, steps) + c(steps, 0)) / 2
  width <- replace(trapezoid, c(1, length(trapezoid)), steps[c(1, length(steps))])
  if (discrete) trapezoid[] <- 1 # The effect is then a sum.
  phi <- step$eigenfunctions
  basis <- phi %*% solve(
    crossprod(phi, trapezoid * phi), crossprod(phi, width / sum(width) * phi)
  )
  list(gamma = basis, effect = trapezoid %*% basis)
}

# For each curve, each level of `curves_by` and each time: `what` is "gamma", at lag 0,
# or the "effect" of a lasting rise of 1, which acts at every lag.
ldfr_curve_table <- function(what, found, d, step1, components, about) {
  times <- seq(0, 1, length.out = about$n_times)
  time <- ldfr_time_basis(times, about$n_knots)
  if (!is.null(about$period)) {
    time$cycle <- ldfr_cycles(about$period, min(about$n_harmonics, 2), 2)$at(times)
  }
  at <- expand.grid(time = seq_len(about$n_times), level = seq_len(about$n_levels))
  tables <- lapply(names(about$curves), function(name) {
    basis <- ldfr_gamma_basis(step1[[name]], about$curves[[name]]$discrete)[[what]]
    basis <- basis[, components[[name]], drop = FALSE]
    terms <- about$curves[[name]]$terms
    terms <- unlist(if (what == "gamma") utils::head(terms, 1) else terms)
    columns <- unlist(lapply(terms, function(term) which(found$term == term)))
    Map(function(j, level) {
      scores <- kronecker(t(seq_len(about$n_levels) == level), diag(ncol(basis)))
      beta <- do.call(cbind, c(list(scores[, 0, drop = FALSE]), Map(function(term, part) {
        whole <- kronecker(scores, time[[part]][j, , drop = FALSE])
        kept <- colnames(d[[term]])
        if (is.null(kept)) whole else whole[, as.integer(kept), drop = FALSE]
      }, terms, names(terms))))
      covariance <- beta %*% found$covariance[columns, columns] %*% t(beta)
      cbind(basis %*% (beta %*% found$coefficients[columns]), ldfr_se(basis, covariance))
    }, at$time, at$level)
  })
  table <- do.call(rbind, c(list(matrix(0, 0, 2)), unlist(tables, recursive = FALSE)))
  ldfr_limits(table[, 1], table[, 2])
}
