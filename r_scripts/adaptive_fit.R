# A mixed model in base R: its fit at given parameters, its criterion, and a search. The
# adaptive method needs it for its priors, and every method's tables come from it.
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
  constant <- switch(model$family,
    gaussian = -log(2 * pi) / 2,
    student_t = -log(pi) / 2,
    binomial = lchoose(model$trials, model$y),
    gamma = -log(model$y),
    beta = -log(model$y * (1 - model$y)),
    tweedie = 0,
    -lgamma(model$y + 1)
  )
  if (model$family == "tweedie") {
    given$at_mean_one <- mgcv::ldTweedie(model$y, 1 + 0 * phi, shape + 0 * phi, phi)[, 1]
  }
  l <- function(eta, k, y = model$y) {
    formula <- ldfr_likelihoods[[model$family]]
    for (order in seq_len(k)) formula <- stats::D(formula, "eta")
    found <- eval(formula, c(given, list(y = y, eta = eta))) + 0 * eta
    if (k == 0) found <- found + constant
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
    total <- total + beta_prime(v[[name]], term$prior * c(ldfr_unit(model, term), 1, 1))
  }
  for (name in ldfr_lengths(model)) {
    mode <- if (endsWith(name, " along")) 0.25 else 0.5
    total <- total + beta_prime(v[[name]], c(mode, 4, 4))
  }
  serial <- names(ldfr_of_kind(model, "serial"))
  has_priors <- any(lengths(lapply(model$terms, "[[", "prior")) > 0)
  if (length(serial) && has_priors && ldfr_families[[model$family]]$precisions) {
    share <- v[[serial]] / v[["(dispersion)"]]
    total <- total + (4 + length(model$y) / 100) * log1p(share)
  }
  total
}

# The variance at which a term would add as much as the response's own.
ldfr_unit <- function(model, term) {
  size <- if (is.null(term$frequencies)) sum(colMeans(term$columns^2)) else 1
  if (isTRUE(term$absolute)) 1 else model$response_variance / if (size > 0) size else 1
}

ldfr_lengths <- function(model) {
  unique(unlist(lapply(model$terms, function(term) colnames(term$frequencies))))
}

ldfr_of_kind <- function(model, kinds) {
  Filter(function(term) any(term$kind == kinds), model$terms)
}

# The fixed and the penalised terms, whose coefficients are the model's c.
ldfr_dense <- function(model) Filter(function(term) is.null(term$kind), model$terms)

ldfr_owners <- function(model) {
  dense <- ldfr_dense(model)
  rep(names(dense), vapply(dense, function(term) ncol(term$columns), 1))
}

# Each coefficient's prior variance: for waves, by the spectrum of a Matern 5/2 process.
ldfr_prior_variances <- function(model, v) {
  unlist(Map(function(term, name) {
    if (is.null(term$frequencies)) {
      return(rep(if (ldfr_is_fixed(term)) Inf else v[[name]], ncol(term$columns)))
    }
    scaled <- sweep(term$frequencies, 2, v[colnames(term$frequencies)], "*")
    density <- apply((1 + scaled^2 / 5)^-3, 1, prod)
    v[[name]] * density / sum(density * term$sizes)
  }, ldfr_dense(model), names(ldfr_dense(model))), use.names = FALSE)
}

# Each random term, with its rows' `loadings`, and each level's `distance` from the one
# before, in ranges.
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
    term$distance <- rep(Inf, max(term$level))
    if (!is.null(term$steps)) term$distance <- term$steps / v[[paste(name, "range")]]
    term
  }, terms, names(terms))
}

# Of some rows of one subject, from terms that lie within subjects.
ldfr_covariance <- function(terms, rows) {
  total <- matrix(0, length(rows), length(rows))
  for (term in terms) {
    level <- term$level[rows]
    correlation <- outer(level, level, "==")
    if (!is.null(term$steps)) {
      place <- cumsum(c(0, term$distance[seq(min(level), max(level))[-1]]))
      place <- place[level - min(level) + 1]
      correlation <- exp(-abs(outer(place, place, "-")))
    }
    total <- total + correlation * tcrossprod(term$loadings[rows, , drop = FALSE])
  }
  total
}

# Z'x, where Z Z' is the term's covariance. A process's columns are its innovations.
ldfr_on_innovations <- function(term, x) {
  rho <- exp(-term$distance)
  do.call(rbind, lapply(seq_len(ncol(term$loadings)), function(k) {
    sums <- t(rowsum(term$loadings[, k] * as.matrix(x), term$level))
    for (j in rev(which(rho > 0))) sums[, j - 1] <- sums[, j - 1] + rho[j] * sums[, j]
    t(sums) * sqrt(-expm1(-2 * term$distance))
  }))
}

# Z u, for a vector or a matrix of innovations u.
ldfr_from_innovations <- function(term, u) {
  rho <- exp(-term$distance)
  Reduce("+", lapply(seq_len(ncol(term$loadings)), function(k) {
    own <- as.matrix(u)[(k - 1) * length(rho) + seq_along(rho), , drop = FALSE]
    effects <- t(own * sqrt(-expm1(-2 * term$distance)))
    for (j in which(rho > 0)) effects[, j] <- effects[, j] + rho[j] * effects[, j - 1]
    term$loadings[, k] * t(effects)[term$level, , drop = FALSE]
  }))
}

ldfr_width <- function(term) max(term$level) * ncol(term$loadings)

ldfr_root <- function(term) ldfr_from_innovations(term, diag(ldfr_width(term)))

# The covariance of some random terms, times a vector.
ldfr_covariance_times <- function(terms, x) {
  each <- lapply(terms, function(term) {
    c(ldfr_from_innovations(term, ldfr_on_innovations(term, x)))
  })
  Reduce("+", each, 0 * x)
}

# What the random terms of some kinds add to the fitted linear predictor.
ldfr_random_part <- function(model, fit, kinds) {
  ldfr_covariance_times(fit$random[names(ldfr_of_kind(model, kinds))], fit$score)
}

# The fit --------------------------------------------------------------------------------

# For V = K + W^-1, where K is from the `terms` that lie within subjects: a function that
# multiplies by V^-1, its diagonal, and log |V W|.
ldfr_inverse <- function(terms, subject, weight) {
  if (length(terms) == 0) {
    return(list(times = function(x) weight * x, diagonal = weight, log_det = 0))
  }
  blocks <- split(seq_along(weight), subject)
  inverses <- lapply(blocks, function(rows) {
    scale <- tcrossprod(sqrt(abs(weight[rows])))
    inner <- ldfr_covariance(terms, rows) * scale
    diag(inner) <- diag(inner) + ifelse(weight[rows] < 0, -1, 1)
    if (any(weight[rows] < 0)) {
      return(list(scale * solve(inner), c(determinant(inner)$modulus)))
    }
    upper <- chol(inner)
    list(scale * chol2inv(upper), 2 * sum(log(diag(upper))))
  })
  times <- function(x) {
    x <- as.matrix(x)
    for (i in seq_along(blocks)) {
      x[blocks[[i]], ] <- inverses[[i]][[1]] %*% x[blocks[[i]], , drop = FALSE]
    }
    x
  }
  diagonal <- unsplit(lapply(inverses, function(one) diag(one[[1]])), subject)
  list(times = times, diagonal = diagonal, log_det = sum(vapply(inverses, "[[", 1, 2)))
}

# Penalised generalised least squares for the columns A that subjects share, of which C is
# the first `width`: H = A' V^-1 A + J, and P z = V^-1 (z - A H^-1 A' V^-1 z).
ldfr_gls <- function(columns, penalised, width, inverse, weight) {
  weighted <- inverse$times(columns)
  upper <- chol(crossprod(columns, weighted) + diag(penalised + 0, length(penalised)))
  half <- function(x) backsolve(upper, x, transpose = TRUE)
  gls <- list2env(list(
    weight = weight, inverse = inverse,
    log_det = inverse$log_det + 2 * sum(log(diag(upper))),
    p = function(z) {
      inverse$times(z) - weighted %*% backsolve(upper, half(crossprod(weighted, z)))
    },
    shared_variance = function() colSums(half(t(columns))^2)
  ))
  # These are worked out on first use. S is the covariance of C's coefficients, whose
  # estimates are G' z for working responses z, and P = V^-1 - Q Q'.
  dense <- seq_len(width)
  delayedAssign("whole", chol2inv(upper)[, dense, drop = FALSE], assign.env = gls)
  delayedAssign("covariance", gls$whole[dense, , drop = FALSE], assign.env = gls)
  delayedAssign("g", weighted %*% gls$whole, assign.env = gls)
  delayedAssign("q", t(half(t(weighted))), assign.env = gls)
  gls
}

# The mode of all the effects, by Newton's method from `eta`, and the criterion there.
# A penalised column is multiplied by its prior SD, so that J is the identity for those.
ldfr_fit <- function(model, v, eta) {
  law <- ldfr_law(model, v)
  sd <- sqrt(ldfr_prior_variances(model, v))
  penalised <- is.finite(sd)
  columns <- unname(do.call(cbind, lapply(ldfr_dense(model), "[[", "columns")))
  sd[!penalised] <- 1 / sqrt(colMeans(columns[, !penalised, drop = FALSE]^2))
  columns <- sweep(columns, 2, sd, "*")
  random <- ldfr_random_terms(model, v, law)
  is_shared <- vapply(random, "[[", "", "kind") == "shared"
  shared <- do.call(cbind, c(list(columns), lapply(random[is_shared], ldfr_root)))
  ridged <- c(penalised, rep(TRUE, ncol(shared) - length(sd)))
  gls <- NULL
  at <- function(weight) {
    if (is.null(gls) || max(abs(weight / gls$weight - 1)) > 1e-9) {
      inverse <- ldfr_inverse(random[!is_shared], model$subject, weight)
      gls <<- ldfr_gls(shared, ridged, length(sd), inverse, weight)
    }
    gls
  }

  sizes <- c(0, 0)
  for (iteration in 1:200) {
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
  restricted <- deviance + gls$log_det
  list(
    criterion = restricted + ldfr_penalty(model, v), restricted = restricted,
    eta = eta, score = score, at_mode = size < 1e-3,
    v = v, law = law, columns = columns, sd = sd, penalised = penalised, random = random,
    # As in mgcv, covariances take the expected weights.
    gls = function() at(pmax(law$expected(eta), 1e-12))
  )
}

# With the fixed effects at their estimates, and all other effects integrated out.
ldfr_log_likelihood <- function(fit) {
  of_fixed <- fit$gls()$covariance[!fit$penalised, !fit$penalised, drop = FALSE]
  -(fit$restricted + c(determinant(of_fixed)$modulus)) / 2
}

# The search -----------------------------------------------------------------------------
#
# `parameters` has each one's name, its limits, and values a step down and up.

# How far the criterion rises if one parameter takes a step down or up.
ldfr_neighbours <- function(model, fit, parameters) {
  rise <- function(name, value) {
    ldfr_fit(model, replace(fit$v, name, value), fit$eta)$criterion - fit$criterion
  }
  moved <- as.data.frame(parameters)[parameters$free, c("name", "value", "down", "up")]
  moved$rise_down <- as.numeric(Map(rise, moved$name, moved$down))
  moved$rise_up <- as.numeric(Map(rise, moved$name, moved$up))
  moved
}

# From the priors' modes, and from shares of the response's variance.
ldfr_minimise <- function(model, parameters, near) {
  names <- parameters$name[parameters$free]
  start <- vapply(names, ldfr_start, 1, model = model)
  is_positive <- parameters$least[names] >= 0
  to_axis <- function(v) ifelse(is_positive, log(abs(v)), v)
  fit_at <- function(x) {
    ldfr_fit(model, replace(near$v, names, ifelse(is_positive, exp(x), x)), near$eta)
  }
  criterion <- function(x) {
    tryCatch(fit_at(x)$criterion - near$criterion, error = function(e) {
      if (grepl("time limit", conditionMessage(e))) stop(e) else Inf
    })
  }
  found <- stats::nlminb(to_axis(start), function(x) criterion(x) + 100,
    lower = to_axis(
      pmax(parameters$least[names], ifelse(is_positive, 1e-10 * start, -Inf))
    ),
    upper = to_axis(parameters$most[names]), control = list(rel.tol = 1e-8)
  )
  list(at = fit_at(found$par))
}

ldfr_start <- function(name, model) {
  term <- model$terms[[sub(" (slope|range)$", "", name)]]
  measured <- ldfr_families[[model$family]]$measured
  if (endsWith(name, " range")) {
    return(min(3 * stats::median(term$steps[is.finite(term$steps)]), 1))
  }
  if (!is.null(term)) {
    return(c(term$prior, 0.1)[1] * ldfr_unit(model, term))
  }
  switch(name,
    "(dispersion)" = if (measured) model$response_variance / 2 else 1,
    "(shape)" = if (measured) 6 else 1.5,
    if (name %in% ldfr_lengths(model)) 0.35 else 0
  )
}

# The same fit by mgcv, with each term as a matrix of that name. Beyond `most` columns,
# the widest random terms are an offset, at the values that `fit` gives them.
ldfr_in_mgcv <- function(model, fit, most = 600) {
  family <- ldfr_families[[model$family]]
  owner <- ldfr_owners(model)
  data <- Map(function(term, name) {
    if (ldfr_is_fixed(term)) {
      return(if (is.null(term$is_column)) ldfr_dotted(term$columns) else term$columns)
    }
    ldfr_dotted(sweep(term$columns, 2, fit$sd[owner == name], "*"))
  }, ldfr_dense(model), unique(owner))
  widths <- sort(vapply(fit$random, ldfr_width, 1))
  held <- names(which(length(owner) + cumsum(widths) > most))
  random <- fit$random[setdiff(names(widths), held)]
  data <- c(data, lapply(lapply(random, ldfr_root), ldfr_dotted))
  scale <- if (family$scaled) fit$v[["(dispersion)"]] else 1
  ridges <- lapply(data[setdiff(names(data), owner[!fit$penalised])], function(columns) {
    list(diag(ncol(columns)), sp = scale)
  })

  names <- names(data)
  data$.y <- model$y / model$trials
  data$.offset <- model$offset + ldfr_covariance_times(fit$random[held], fit$score)
  weights <- model$trials * model$weights + 0 * fit$eta
  if (family$precisions) weights <- fit$v[["(dispersion)"]] / fit$law$phi
  root <- ldfr_row_scale(family, weights)
  is_plain <- all(root == 1) # Otherwise the intercept's column is scaled too.
  formula <- stats::reformulate(
    c(setdiff(names, if (is_plain) "Intercept"), "offset(.offset)"), ".y", is_plain
  )
  environment(formula) <- asNamespace("stats")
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
  list(gam = ldfr_updatable(gam, mgcv::gam), eta = c(eta) / root, held = held)
}
