# Step 2 for every family, by mgcv. Needs design.R.

# Fits an ldfr_design() by REML, with Laplace's approximation where the
# response is not Gaussian. `start` is NULL, or the `variances` of an earlier
# result. A correlated pair needs `near`, a rough value of its covariance.
# `details` adds the likelihoods, and predictions with their standard errors.
# These can `leave_out` one penalised block, such as the visits' own effects.
# `hold` takes the variances of `start` as they are, and estimates only the effects.
# The result's attribute "model" is the gam object, in the conditioned columns.
ldfr_gam <- function(design, start = NULL, near = start, details = FALSE,
                     leave_out = NULL, hold = FALSE) {
  if (!is.null(design$serial_time)) stop("mgcv has no serial process.")
  design <- ldfr_hold_spread(ldfr_uncorrelate(design, start$process_ranges), start)
  family <- ldfr_families[[design$family]]
  conditioned <- ldfr_condition(design)
  if (!is.null(start)) start <- ldfr_rescale(start, conditioned, 1)
  if (!is.null(near)) near <- ldfr_rescale(near, conditioned, 1)
  terms <- ldfr_gam_terms(design, conditioned$columns, near)

  root <- ldfr_row_scale(family, conditioned$weights)
  data <- ldfr_gam_data(design, conditioned, terms, root)
  formula <- stats::reformulate(
    c("X", names(terms), "offset(shift)"), "y",
    intercept = FALSE
  )
  penalties <- if (length(terms)) lapply(terms, "[[", "penalties")
  scaled <- conditioned$scaled
  rows <- seq_along(design$response)

  n <- data$n
  first <- ldfr_gam_start(design, terms, start, scaled)
  watched <- ldfr_watch(
    if (hold) {
      held <- split(first$sp, rep(seq_along(terms), lengths(penalties)))
      mgcv::gam(formula,
        family = family$make(start, 1), data = data,
        weights = n, method = "REML", scale = first$scale,
        paraPen = Map(function(own, sp) c(own, list(sp = sp)), penalties, held),
        control = mgcv::gam.control(epsilon = 1e-9)
      )
    } else if (design$family == "gaussian" && is.null(near) && length(terms)) {
      # bam is faster, but exact only here: elsewhere it maximises a working
      # model's REML, not Laplace's approximation.
      mgcv::bam(formula,
        data = data, weights = n, paraPen = penalties, method = "fREML"
      )
    } else {
      mgcv::gam(formula,
        family = family$make(start, -1), data = data,
        weights = n, paraPen = penalties, method = "REML",
        in.out = first,
        control = mgcv::gam.control(
          epsilon = 1e-9, newton = list(conv.tol = 1e-7, maxHalf = 6)
        )
      )
    }
  )
  if (hold) watched$model$sp <- first$sp
  fit <- ldfr_gam_estimates(watched$model, design, terms, scaled)
  fit$predictor <- (watched$model$linear.predictors - data$shift)[rows] / root
  fit$variances$spread <- start$spread
  if (details) {
    fit$details <- ldfr_gam_details(
      watched$model, design, conditioned, terms, leave_out, root
    )
  }
  fit <- ldfr_restore(design, conditioned, c(fit, converged = watched$converged))
  structure(fit, model = watched$model)
}

# scat's weights multiply the likelihood. Scaling the rows makes them precisions.
ldfr_row_scale <- function(family, weights) {
  if (family$measured && !family$scaled) sqrt(weights) else 1
}

ldfr_gam_data <- function(design, conditioned, terms, root) {
  data <- c(list(X = conditioned$columns$X), lapply(terms, "[[", "columns"))
  data$y <- design$response / design$trials / conditioned$unit
  data$shift <- design$offset / conditioned$unit
  data <- lapply(data, "*", root)
  data$n <- design$trials * conditioned$weights / root^2
  if (conditioned$scaled) data else ldfr_pad(data)
}

ldfr_gam_details <- function(model, design, conditioned, terms, leave_out, root = 1) {
  unit <- conditioned$unit
  covariance <- model$Vp * ldfr_gam_scale(model, conditioned$scaled) / model$sig2 * unit^2
  columns <- c(list(conditioned$columns$X), lapply(terms, "[[", "columns"))
  blocks <- Map("/", design$penalised, conditioned$block_size)
  for (j in leave_out) columns[[j + 1]] <- columns[[j + 1]] - blocks[[j]]
  columns <- do.call(cbind, columns)

  # The design's own fixed effects, as functions of the conditioned coefficients.
  shared <- do.call(cbind, c(list(conditioned$columns$X), lapply(blocks, "-")))
  to_fixed <- qr.coef(conditioned$decomposition, shared)
  own <- seq_len(ncol(shared))
  of_fixed <- to_fixed %*% covariance[own, own, drop = FALSE] %*% t(to_fixed)

  reml <- ldfr_restore_reml(sum(log(root)) - model$gcv.ubre, conditioned)
  # bam leaves out the weights' constant.
  if (inherits(model, "bam")) reml <- reml + sum(log(model$prior.weights)) / 2
  if (design$family == "binomial") {
    # mgcv takes a row's weight for more trials, which changes a constant.
    y <- design$response
    saturated <- stats::dbinom(y, design$trials, y / design$trials, log = TRUE)
    taken <- stats::binomial()$aic(model$y, 1, model$y, model$prior.weights, 0)
    reml <- reml + sum(design$weights * saturated) + taken / 2
  }
  list(
    predictions = c(columns %*% model$coefficients) * unit + design$offset,
    se = ldfr_se(columns, covariance),
    restricted_log_likelihood = reml,
    log_likelihood = reml - c(determinant(2 * pi * of_fixed)$modulus) / 2
  )
}

# gam reports a moment estimate as `scale`; the variances go with REML's own.
ldfr_gam_scale <- function(model, scaled) {
  if (scaled) c(model$reml.scale, model$sig2)[1] else 1
}

# mgcv before 1.9 refuses more coefficients than rows, which an effect for each
# visit brings. Without a scale to estimate, copies of a row that share its
# weight have the same likelihood.
ldfr_pad <- function(data, weights = "n") {
  n <- length(data[[weights]])
  lacking <- max(sum(vapply(Filter(is.matrix, data), ncol, 1)) - n, 0)
  rows <- rep_len(seq_len(n), n + lacking)
  data <- lapply(data, function(x) {
    if (is.matrix(x)) x[rows, , drop = FALSE] else x[rows]
  })
  data[[weights]] <- data[[weights]] / tabulate(rows)[rows]
  data
}

# mgcv's penalties are sums of fixed matrices with positive weights. For a
# correlated pair, three directions 60 degrees apart, in coordinates where
# `near` is the identity, span every covariance around it. At a
# correlation of 1 or -1, one direction is left.
ldfr_pair <- function(near) {
  axes <- eigen(near, symmetric = TRUE)
  if (axes$values[2] < 1e-6 * max(axes$values[1], 1)) {
    root <- axes$vectors[, 1, drop = FALSE] * sqrt(axes$values[1])
    return(list(root = root, directions = list(diag(1))))
  }
  list(root = t(chol(near)), directions = lapply(0:2 * pi / 3, function(angle) {
    tcrossprod(c(cos(angle), sin(angle))) * 2 / 3
  }))
}

# Every random effect as dense columns with their penalties.
ldfr_gam_terms <- function(design, columns, near) {
  ridge <- function(x) list(columns = x, penalties = list(diag(ncol(x))))
  by_level <- function(x, level) ldfr_varying(x, ldfr_indicators(level))
  terms <- lapply(columns[startsWith(names(columns), "P")], ridge)
  for (j in seq_along(design$effects)) {
    name <- paste0("Z", j)
    if (design$correlated[j]) {
      pair <- ldfr_pair(near$effects[[j]])
      terms[[name]] <- c(pair, list(
        columns = by_level(columns[[name]] %*% pair$root, design$subject),
        penalties = lapply(pair$directions, kronecker, diag(max(design$subject)))
      ))
    } else {
      terms[[name]] <- ridge(by_level(columns[[name]], design$subject))
    }
  }
  if (!is.null(design$group)) {
    terms$G <- ridge(by_level(rep(1, length(design$group)), design$group))
  }
  terms
}

ldfr_gam_start <- function(design, terms, start, scaled) {
  if (is.null(start) || length(terms) == 0) {
    return(NULL)
  }
  effects <- Map(
    function(variance, term) {
      if (is.null(term$root)) variance[1] else rep(1, length(term$directions))
    },
    start$effects, terms[startsWith(names(terms), "Z")]
  )
  group <- if (!is.null(design$group)) start$group
  scale <- if (scaled) start$dispersion else 1
  list(sp = scale / c(start$blocks, unlist(effects), group), scale = scale)
}

ldfr_gam_estimates <- function(model, design, terms, scaled) {
  scale <- ldfr_gam_scale(model, scaled)
  split_by <- function(values, sizes) {
    split(unname(values), factor(rep(names(sizes), sizes), names(sizes)))
  }
  widths <- vapply(terms, function(term) ncol(term$columns), 1)
  coefficients <- split_by(model$coefficients, c(X = ncol(design$fixed), widths))
  precisions <- split_by(
    model$sp / scale, vapply(terms, function(term) length(term$penalties), 1)
  )
  blocks <- sprintf("P%d", seq_along(design$penalised))
  effects <- lapply(seq_along(design$effects), function(j) {
    name <- paste0("Z", j)
    if (!design$correlated[j]) {
      return(diag(1 / precisions[[name]], ncol(design$effects[[j]])))
    }
    pair <- terms[[name]]
    precision <- Reduce("+", Map("*", pair$directions, precisions[[name]]))
    pair$root %*% solve(precision, t(pair$root), tol = 0)
  })
  theta <- if (!is.null(model$family$getTheta)) model$family$getTheta(TRUE)
  parameters <- ldfr_families[[design$family]]$read(theta, scale)
  list(
    fixed = coefficients$X,
    penalised = unname(coefficients[blocks]),
    group_effects = coefficients$G,
    variances = list(
      blocks = 1 / as.numeric(precisions[blocks]),
      effects = effects,
      group = sum(1 / precisions$G),
      dispersion = parameters[1], shape = parameters[-1]
    )
  )
}
