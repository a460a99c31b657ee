# The fit of an adaptive model at given parameters, and its criterion, in dense matrices.
# Needs adaptive_terms.R. docs/adaptive.md has the formulas.
#
# A `model` is a list of its `terms` and its rows: y, t, subject, offset, trials, weights
# and `spread`, the columns of `variance_by`. `v` has the parameters by name.

# The families ---------------------------------------------------------------------------

# A row's log-likelihood, but for constants. R differentiates it in eta.
ldfr_likelihoods <- expression(
  gaussian = -((y - eta)^2 / phi + log(phi)) / 2,
  student_t = lgamma((shape + 1) / 2) - lgamma(shape / 2) - log(shape * phi) / 2 -
    (shape + 1) / 2 * log1p((y - eta)^2 / (shape * phi)),
  binomial = y * eta - n * log1p(exp(eta)),
  poisson = y * eta - exp(eta),
  negative_binomial = lgamma(y + phi) - lgamma(phi) + y * (eta - log(phi)) -
    (y + phi) * log1p(exp(eta) / phi),
  gamma = (log(y / phi) - eta - y * exp(-eta)) / phi - lgamma(1 / phi),
  beta = lgamma(phi) - lgamma(phi / (1 + exp(-eta))) - lgamma(phi / (1 + exp(eta))) +
    phi * log(y) / (1 + exp(-eta)) + phi * log1p(-y) / (1 + exp(eta)),
  tweedie = (y * expm1((1 - shape) * eta) / (1 - shape) -
               expm1((2 - shape) * eta) / (2 - shape)) / phi + at_mean_one
)

# `l(eta, k)` is each row's k-th derivative. The weight of a row is -l(eta, 2).
ldfr_law <- function(model, v) {
  family <- ldfr_families[[model$family]]
  spread <- v[startsWith(names(v), "(spread ")]
  ratios <- if (length(spread)) exp(c(model$spread %*% spread)) else 1
  ratios <- ratios / if (family$precisions) model$weights else 1
  phi <- rep_len(v[["(dispersion)"]] * ratios, length(model$y))
  shape <- unname(v["(shape)"])
  given <- list(n = model$trials, phi = phi, shape = shape)
  if (model$family == "tweedie") {
    given$at_mean_one <- mgcv::ldTweedie(model$y, 1 + 0 * phi, shape + 0 * phi, phi)[, 1]
  }
  l <- function(eta, k, y = model$y) {
    formula <- ldfr_likelihoods[[model$family]]
    for (order in seq_len(k)) formula <- stats::D(formula, "eta")
    found <- eval(formula, c(given, list(y = y, eta = eta))) + 0 * eta
    found * if (family$precisions) 1 else model$weights
  }
  # The weight is linear in y, or for the beta in its logit.
  expected <- function(eta) {
    mu <- stats::plogis(eta)
    switch(model$family,
      student_t = (shape + 1) / (shape + 3) / phi,
      beta = -l(eta, 2, stats::plogis(digamma(phi * mu) - digamma(phi * (1 - mu)))),
      -l(eta, 2, switch(model$family, binomial = model$trials * mu, exp(eta)))
    )
  }
  # For log |H|, where negative weights would make Laplace's approximation unstable.
  positive <- function(eta) {
    s <- shape * phi
    switch(model$family,
      student_t = (shape + 1) / s / (1 + (model$y - eta)^2 / s)^3,
      beta = sqrt((l(eta, 2)^2 + expected(eta)^2) / 2)
    )
  }
  list(
    l = l, expected = expected, positive = positive, phi = phi,
    measured = family$measured, serial_loading = if (family$measured) sqrt(ratios) else 1
  )
}

# The priors -----------------------------------------------------------------------------

# Of the response around its course in time, on the link scale.
ldfr_response_variance <- function(model) {
  y <- model$y
  ends <- stats::quantile(y, c(0.02, 0.98))
  eta <- switch(model$family,
    gaussian = y,
    student_t = if (ends[1] < ends[2]) pmin(pmax(y, ends[1]), ends[2]) else y,
    binomial = stats::qlogis((y + 0.5) / (model$trials + 1)),
    beta = stats::qlogis((y + mean(y)) / 2),
    log((y + mean(y)) / 2)
  )
  trend <- ldfr_harmonics(model$t, min(8, length(unique(model$t))))
  mean(qr.resid(qr(trend), eta - model$offset)^2)
}

# Minus twice the log of the priors of the variances and of the length scales.
ldfr_penalty <- function(model, v) {
  beta_prime <- function(value, prior) {
    x <- value / prior[1]
    sum(prior[2:3]) * log((prior[3] + prior[2] * x) / sum(prior[2:3])) - prior[2] * log(x)
  }
  total <- 0
  for (name in names(Filter(function(term) length(term$prior), model$terms))) {
    term <- model$terms[[name]]
    size <- if (is.null(term$frequencies)) sum(term$sizes) else 1
    unit <- if (isTRUE(term$absolute)) 1 else model$response_variance / size
    total <- total + beta_prime(v[[name]], term$prior * c(unit, 1, 1))
  }
  for (name in ldfr_lengths(model)) {
    mode <- if (endsWith(name, " along")) 0.25 else 0.5
    total <- total + beta_prime(v[[name]], c(mode, 4, 4))
  }
  serial <- names(ldfr_of_kind(model, "serial"))
  if (length(serial) && ldfr_families[[model$family]]$precisions) {
    share <- v[[serial]] / v[["(dispersion)"]]
    total <- total + (4 + length(model$y) / 100) * log1p(share)
  }
  total
}

ldfr_lengths <- function(model) {
  unique(unlist(lapply(model$terms, function(term) colnames(term$frequencies))))
}

ldfr_of_kind <- function(model, kinds) {
  Filter(function(term) any(term$kind == kinds), model$terms)
}

# The fixed and the penalised terms, whose coefficients are the model's c.
ldfr_dense <- function(model) Filter(function(term) is.null(term$kind), model$terms)

# Each coefficient's prior variance: for waves, by the spectrum of a Matern 5/2 process.
ldfr_prior_variances <- function(model, v) {
  unlist(Map(function(term, name) {
    if (is.null(term$frequencies)) {
      return(rep(if (is.null(term$prior)) Inf else v[[name]], ncol(term$columns)))
    }
    scaled <- sweep(term$frequencies, 2, v[colnames(term$frequencies)], "*")
    density <- apply((1 + scaled^2 / 5)^-3, 1, prod)
    v[[name]] * density / sum(density * term$sizes)
  }, ldfr_dense(model), names(ldfr_dense(model))), use.names = FALSE)
}

# Each random term, with its rows' `loadings` and its levels' `correlation`.
ldfr_random_terms <- function(model, v, law) {
  terms <- Filter(function(term) !is.null(term$kind), model$terms)
  Map(function(term, name) {
    term$loadings <- term$columns * sqrt(v[[name]])
    if (term$kind == "serial") term$loadings <- term$loadings * law$serial_loading
    if (isTRUE(term$correlated)) {
      rho <- v[[paste(name, "correlation")]]
      slope <- sqrt(v[[paste(name, "slope")]]) * term$columns[, 2]
      term$loadings <- cbind(term$loadings[, 1] + rho * slope, sqrt(1 - rho^2) * slope)
    }
    term$correlation <- if (is.null(term$distance)) {
      diag(max(term$level))
    } else {
      exp(-term$distance / v[[paste(name, "range")]])
    }
    term
  }, terms, names(terms))
}

# Of the rows, from some random terms.
ldfr_covariance <- function(terms, n) {
  Reduce(function(total, term) {
    total + term$correlation[term$level, term$level] * tcrossprod(term$loadings)
  }, terms, matrix(0, n, n))
}

# Z, with Z Z' for the term's covariance. A process's columns are its innovations.
ldfr_root <- function(term) {
  ldfr_varying(term$loadings, t(chol(term$correlation))[term$level, , drop = FALSE])
}

# The fit --------------------------------------------------------------------------------

# For V = K + W^-1: a function that multiplies by V^-1, and log |V W|.
ldfr_inverse <- function(covariance, weight) {
  root <- sqrt(abs(weight))
  inner <- covariance * tcrossprod(root)
  diag(inner) <- diag(inner) + ifelse(weight < 0, -1, 1)
  if (any(weight < 0)) {
    times <- function(x) root * solve(inner, root * x)
    return(list(times = times, log_det = c(determinant(inner)$modulus)))
  }
  upper <- chol(inner)
  list(
    times = function(x) {
      root * backsolve(upper, backsolve(upper, root * x, transpose = TRUE))
    },
    log_det = 2 * sum(log(diag(upper)))
  )
}

# Penalised generalised least squares: S = (C' V^-1 C + J)^-1. The estimates are G' z for
# working responses z, and P z = V^-1 (z - C G' z).
ldfr_gls <- function(columns, penalised, covariance, weight) {
  inverse <- ldfr_inverse(covariance, weight)
  weighted <- inverse$times(columns)
  upper <- chol(crossprod(columns, weighted) + diag(penalised + 0, length(penalised)))
  posterior <- chol2inv(upper)
  g <- weighted %*% posterior
  list(
    weight = weight, covariance = posterior, g = g,
    p = function(z) inverse$times(z) - weighted %*% crossprod(g, z),
    log_det = inverse$log_det + 2 * sum(log(diag(upper)))
  )
}

# The mode of all the effects, by Newton's method from `eta`, and the criterion there.
# A penalised column is multiplied by its prior SD, so that J is the identity for those.
ldfr_fit <- function(model, v, eta) {
  law <- ldfr_law(model, v)
  sd <- sqrt(ldfr_prior_variances(model, v))
  penalised <- is.finite(sd)
  sd[!penalised] <- 1
  columns <- do.call(cbind, lapply(ldfr_dense(model), "[[", "columns"))
  columns <- sweep(columns, 2, sd, "*")
  random <- ldfr_random_terms(model, v, law)
  covariance <- ldfr_covariance(random, length(eta))
  gls <- NULL
  at <- function(weight) {
    is_same <- isTRUE(all.equal(weight, gls$weight, tolerance = 1e-9))
    if (is_same) gls else ldfr_gls(columns, penalised, covariance, weight)
  }

  sizes <- c(0, 0)
  for (iteration in 1:100) {
    if (sizes[1] >= sizes[2] / 2) { # Old weights serve as long as the steps shrink.
      gls <- at(pmax(-law$l(eta, 2), law$expected(eta) / 20, 1e-12))
    }
    errors <- law$l(eta, 1) / gls$weight
    step <- errors - c(gls$p(eta - model$offset + errors)) / gls$weight
    size <- max(abs(step * sqrt(gls$weight)))
    sizes <- c(size, if (iteration > 1) sizes[1] else Inf)
    eta <- eta + step / if (law$measured) 1 else max(abs(step), 1)
    if (size < 1e-7) break
  }

  score <- law$l(eta, 1)
  gls <- at(if (isTRUE(model$positive_weights)) law$positive(eta) else -law$l(eta, 2))
  # At the mode, the effects' penalty is the scores times the linear predictor.
  fixed <- qr(columns[, !penalised, drop = FALSE])
  deviance <- sum(score * qr.resid(fixed, eta - model$offset)) - 2 * sum(law$l(eta, 0))
  list(
    criterion = deviance + gls$log_det + ldfr_penalty(model, v), eta = eta, score = score,
    v = v, law = law, columns = columns, sd = sd, penalised = penalised, random = random,
    # As in mgcv, covariances take the expected weights.
    gls = function() at(pmax(law$expected(eta), 1e-12))
  )
}

# How far the criterion rises if one parameter takes a step down or up.
ldfr_neighbours <- function(model, fit, parameters) {
  rise <- function(name, value) {
    ldfr_fit(model, replace(fit$v, name, value), fit$eta)$criterion - fit$criterion
  }
  moved <- parameters[parameters$down < parameters$up, ]
  data.frame(
    moved,
    rise_down = mapply(rise, moved$name, moved$down),
    rise_up = mapply(rise, moved$name, moved$up)
  )
}

# The same fit by mgcv, with each term as a matrix of that name. Beyond `most` columns,
# the widest random terms are an offset, at the values that `fit` gives them.
ldfr_in_mgcv <- function(model, fit, most = 1000) {
  family <- ldfr_families[[model$family]]
  dense <- ldfr_dense(model)
  owner <- rep(names(dense), vapply(dense, function(term) ncol(term$columns), 1))
  data <- lapply(split(seq_along(owner), factor(owner, names(dense))), function(j) {
    fit$columns[, j, drop = FALSE]
  })
  roots <- lapply(fit$random, ldfr_root)
  roots <- roots[order(vapply(roots, ncol, 1))]
  held <- length(owner) + cumsum(vapply(roots, ncol, 1)) > most
  data <- c(data, roots[!held])
  formula <- stats::reformulate(c(names(data), "offset(.offset)"), ".y", FALSE)
  scale <- if (family$scaled) fit$v[["(dispersion)"]] else 1
  ridges <- lapply(data[setdiff(names(data), owner[!fit$penalised])], function(columns) {
    list(diag(ncol(columns)), sp = scale)
  })

  data$.y <- model$y / model$trials
  data$.offset <- model$offset + 0 * fit$eta +
    c(ldfr_covariance(fit$random[names(roots)[held]], length(fit$eta)) %*% fit$score)
  weights <- model$trials * model$weights + 0 * fit$eta
  if (family$precisions) weights <- fit$v[["(dispersion)"]] / fit$law$phi
  root <- ldfr_row_scale(family, weights)
  data$.start <- fit$eta
  data <- c(lapply(data, "*", root), list(.weights = weights / root^2))
  if (utils::packageVersion("mgcv") < "1.9") data <- ldfr_pad(data, ".weights")
  start <- list(
    dispersion = fit$v[["(dispersion)"]], shape = unname(fit$v[names(fit$v) == "(shape)"])
  )
  gam <- mgcv::gam(formula,
    family = family$make(start, 1), data = data, weights = .weights, method = "REML",
    paraPen = if (length(ridges)) ridges, scale = scale, etastart = data$.start,
    control = mgcv::gam.control(epsilon = 1e-9, scalePenalty = FALSE)
  )
  eta <- gam$linear.predictors[seq_along(fit$eta)]
  list(gam = gam, eta = c(eta) / root, held = names(roots)[held])
}
