# The terms of an exported model, but for the adaptive method's own. adaptive_terms.R says
# what a term is. Needs design.R.

ldfr_read_text <- function(file) {
  utils::read.csv(file,
    colClasses = "character", check.names = FALSE, na.strings = character()
  )
}

# The visits, with their numbered levels as factors, and each row's number as `.row`.
ldfr_read_visits <- function(about) {
  visits <- utils::read.csv(file.path(about$folder, "visits.csv"))
  visits$.row <- seq_len(nrow(visits))
  ldfr_label(visits, file.path(about$folder, "key.csv"))
}

# Turns numbered levels into factors with the labels of the key.
ldfr_label <- function(visits, file) {
  key <- ldfr_read_text(file)
  key <- key[nzchar(key$code), ]
  for (own in split(key, key$column)) {
    # nlme joins the labels of nested groups with a slash.
    labels <- make.unique(gsub("/", "_", own$label, fixed = TRUE, useBytes = TRUE))
    visits[[own$column[1]]] <- factor(visits[[own$column[1]]], own$code, labels)
  }
  visits
}

# The visits that have a response and all covariates, by subject and time.
ldfr_used <- function(visits, about) {
  complete <- which(stats::complete.cases(visits[about$needed]))
  intersect(order(visits[[about$subject]], visits[[about$time]]), complete)
}

ldfr_dummies <- function(level, first = 1) {
  columns <- outer(as.integer(level), seq_len(nlevels(level)), "==") + 0
  colnames(columns) <- levels(level)
  columns[, seq_len(ncol(columns)) >= first, drop = FALSE]
}

# ldfr_varying(), with names such as "treated:score2:t".
ldfr_products <- function(variables, basis) {
  if (!ncol(variables) || !ncol(basis)) {
    return(matrix(0, nrow(basis), 0))
  }
  names <- outer(ldfr_names(basis), ldfr_names(variables), function(second, first) {
    paste0(first, ifelse(nzchar(first) & nzchar(second), ":", ""), second)
  })
  structure(ldfr_varying(variables, basis), dimnames = list(NULL, c(names)))
}

ldfr_names <- function(columns) {
  if (is.null(colnames(columns))) paste(seq_len(ncol(columns))) else colnames(columns)
}

ldfr_numbered <- function(columns, stem) {
  structure(columns, dimnames = list(NULL, sprintf("%s%d", stem, seq_len(ncol(columns)))))
}

# Each row's level of `curves_by`, or one level without a name.
ldfr_levels <- function(level, n_levels = nlevels(level), names = levels(level)) {
  columns <- outer(as.integer(level), seq_len(n_levels), "==") + 0
  structure(columns, dimnames = list(NULL, if (n_levels > 1) names else ""))
}

# Functions of time ----------------------------------------------------------------------

ldfr_powers <- function(powers) {
  names <- c("", "t", paste0("t^", 2:max(powers, 2)))[powers + 1]
  function(t) structure(outer(t, powers, "^"), dimnames = list(NULL, names))
}

ldfr_truncated_lines <- function(n_knots) {
  function(t) ldfr_numbered(ldfr_time_basis(t, n_knots)$bends, "knot")
}

# How many functions of time a model has, for the user's `n_knots` and `period`. The
# adaptive method has more in a long series, and a trend is slower than any period.
ldfr_sizes <- function(t, subject, n_knots, period = NULL) {
  times <- unique(t)
  knots <- max(min(n_knots, length(times) - 2), 0)
  long <- min(length(times), length(t) %/% length(unique(subject))) %/% 10
  bends <- max(knots, min(long, 100))
  waves <- min(length(times) - 1, max((n_knots + 5) %/% 2, bends %/% 4))
  slowest <- if (is.null(period)) Inf else ceiling(1 / period)
  phases <- length(unique(round(times / period * 48) %% 48))
  list(
    knots = min(knots, slowest), bends = min(bends, slowest), waves = min(waves, slowest),
    harmonics = min((phases - 1) %/% 2, 10)
  )
}

# The terms of a curve -------------------------------------------------------------------

# The effect of a `part` of the curves: its scores times `axes`, each with a coefficient
# that changes along the `basis`, for each level of `curves_by`.
ldfr_curve_term <- function(kind, curve, part, basis, level, axes = curve$axes[[part]],
                            centred = FALSE) {
  scores <- curve$scores[[part]]
  mixing <- if (is.matrix(axes)) axes else diag(ncol(scores))[, axes, drop = FALSE]
  stem <- if (part == "features") "feature" else if (is.matrix(axes)) "axis" else "score"
  colnames(mixing) <- sprintf("%s%d", stem, if (is.matrix(axes)) col(axes)[1, ] else axes)
  n_levels <- nlevels(level)
  names <- levels(level)
  at <- function(scores, t, level) {
    x <- scores[[part]]
    if (is.null(x)) x <- matrix(0, length(t), nrow(mixing))
    each <- ldfr_levels(level, n_levels, names)
    ldfr_products(each, ldfr_products(x %*% mixing, basis(t)))
  }
  centre <- colMeans(scores) * centred
  around <- function(x) stats::setNames(list(sweep(x, 2, centre)), part)
  term <- kind(at(around(scores), curve$t, level), curve$name)
  if (part == "features") {
    term$mean_columns <- at(around(curve$at_mean[[part]]), curve$t, level)
  }
  c(term, list(at = at, varies = any(basis(0.3) != basis(0.7))))
}

# LPFR and LPEER regress on features, which are a curve times `weights`. A visit without
# a curve has its subject's trajectory.
ldfr_with_features <- function(curve, weights) {
  mean <- ldfr_spline(curve$step$mean, curve$t)
  predicted <- mean + tcrossprod(curve$trajectory, curve$eigenfunctions)
  curve$values[!curve$has_curve, ] <- predicted[!curve$has_curve, ]
  curve$scores <- list(features = curve$values %*% weights)
  curve$at_mean <- list(features = mean %*% weights)
  curve$basis <- weights / curve$widths
  curve$measure <- curve$widths
  curve
}

# Goldsmith et al. (2012): the leading principal components, times truncated lines in s.
ldfr_lpfr_weights <- function(curve, n_basis) {
  n_basis <- min(n_basis, length(curve$s))
  root <- sqrt(curve$weights)
  covariance <- stats::cov(curve$values[curve$has_curve, ])
  leading <- ldfr_leading(covariance * tcrossprod(root), n_basis, 1e-12)
  lines <- do.call(cbind, ldfr_time_basis(curve$s, n_basis - 2))
  root * leading %*% crossprod(leading, root * lines)
}

# Kundu et al. (2016): gamma's second differences are independent, and it ends at zero.
ldfr_lpeer_weights <- function(curve) {
  s <- curve$s
  steps <- c(s[-1], 2 * s[length(s)] - s[length(s) - 1])
  prior <- pmax(outer(-s, steps, "+"), 0) * outer(curve$weights, sqrt(curve$weights))
  prior %*% ldfr_leading(crossprod(curve$values[curve$has_curve, ] %*% prior), 60, 1e-14)
}

ldfr_leading <- function(moments, most, rounding) {
  axes <- eigen(moments, symmetric = TRUE)
  kept <- seq_along(axes$values) <= most & axes$values > rounding * axes$values[1]
  axes$vectors[, kept, drop = FALSE]
}

# The model ------------------------------------------------------------------------------

# The rows `d` and the `terms`, as adaptive_fit.R takes them.
ldfr_model <- function(d, terms, about) {
  role <- function(name, otherwise) {
    if (is.null(about$roles[[name]])) otherwise else d[[about$roles[[name]]]]
  }
  model <- list(
    family = about$family, y = role("response"), t = d[[about$time]],
    subject = as.integer(d[[about$subject]]),
    level = if (is.null(about$level)) rep(1, nrow(d)) else as.integer(d[[about$level]]),
    offset = role("offset", 0), trials = role("trials", 1), weights = role("weights", 1),
    spread = as.matrix(d[about$spread]), positive_weights = about$positive_weights,
    time_blocks = about$time_blocks, times = about$times
  )
  model$response_variance <- ldfr_response_variance(model)
  ldfr_with_terms(model, terms)
}

# A fixed column that earlier ones already give is left out.
ldfr_with_terms <- function(model, terms) {
  earlier <- matrix(0, length(model$y), 0)
  for (name in names(Filter(ldfr_is_fixed, terms))) {
    columns <- cbind(earlier, terms[[name]]$columns)
    found <- qr(columns, tol = 3e-5)
    kept <- found$pivot[seq_len(found$rank)]
    own <- kept[kept > ncol(earlier)] - ncol(earlier)
    terms[[name]]$columns <- terms[[name]]$columns[, own, drop = FALSE]
    terms[[name]]$kept <- own
    earlier <- columns[, kept, drop = FALSE]
  }
  replace(model, "terms", list(Filter(function(term) ncol(term$columns), terms)))
}

# `d` with each term that is not yet a column, as a matrix of that name.
ldfr_with_columns <- function(d, terms) {
  for (name in setdiff(names(terms), c(names(d), "Intercept"))) {
    term <- terms[[name]]
    columns <- if (is.null(term$kind)) term$columns else ldfr_indicators(term$level)
    if (is.null(term$kind) || term$kind == "shared") d[[name]] <- ldfr_dotted(columns)
  }
  d
}

# R joins a matrix's name to those of its columns.
ldfr_dotted <- function(columns) {
  structure(columns, dimnames = list(NULL, paste0(".", ldfr_names(columns))))
}
