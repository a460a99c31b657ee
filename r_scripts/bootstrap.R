# The bootstrap of a published fit. R repeats both steps for a few of its resamples, and
# works out the intervals from the estimates in all of them. Needs adaptive_effects.R.

# The resamples' estimates for a table, one column each. Each is given as a product, with
# a factor for the times and one for the curve's points.
ldfr_draws <- function(about, what, name, points = TRUE) {
  given <- about$given$draws[[what]][[name]]
  n <- length(about$given$drawn)
  rows <- function(x, b) x[(b - 1) * nrow(x) / n + seq_len(nrow(x) / n), , drop = FALSE]
  each <- lapply(seq_len(n), function(b) {
    functions <- given$basis[points, , drop = FALSE] %*% rows(given$points, b)
    c(tcrossprod(functions, rows(given$times, b)))
  })
  do.call(cbind, each)
}

# Winsorised, centred and scaled so that their squares sum to the variance. With m of the
# n units in each, the factor m / (n - 1) gives that of the whole study.
ldfr_bootstrap_errors <- function(about, draws) {
  n <- about$n_units
  m <- length(about$given$drawn[[1]])
  draws <- draws - apply(draws, 1, stats::median)
  reach <- 3 * apply(abs(draws), 1, stats::quantile, 0.8)
  draws <- pmin(pmax(draws, -reach), reach)
  (draws - rowMeans(draws)) * sqrt(m / (n - 1) / (ncol(draws) - 1))
}

ldfr_bootstrap_limits <- function(about, table, what, name) {
  if (is.null(about$given$draws)) {
    return(table["estimate"])
  }
  draws <- ldfr_draws(about, what, name)
  freedom <- min(ncol(draws), about$n_units) - 1
  se <- sqrt(rowSums(ldfr_bootstrap_errors(about, draws)^2))
  cbind(ldfr_limits(table$estimate, se, freedom), freedom)
}

ldfr_bootstrap_band <- function(about, curve, points, freedom) {
  errors <- ldfr_bootstrap_errors(about, ldfr_draws(about, "gamma", curve$name, points))
  by_time <- split(seq_len(nrow(errors)), (seq_len(nrow(errors)) - 1) %/% length(points))
  by_time <- by_time[unique(round(seq(1, length(by_time), length.out = 61)))]
  contrasts <- lapply(by_time, function(rows) errors[rows, , drop = FALSE])
  ldfr_largest_error(diag(ncol(errors)), contrasts, diag(length(points)), freedom, 2000)
}

# The units are the groups if there are ten or more, and otherwise the subjects.
ldfr_units <- function(about, visits) {
  groups <- if (!is.null(about$group)) visits[[about$group]]
  if (!anyNA(groups) && nlevels(groups) >= 10) groups else visits[[about$subject]]
}

ldfr_audit_resamples <- function(about, visits, make_terms) {
  if (!is.null(about$given$drawn)) {
    # Drawn with replacement, a resample holds a known share of the units.
    n <- about$n_units
    m <- min(n, max(300, n %/% 16))
    drawn <- about$given$drawn
    shares <- lengths(lapply(drawn, unique)) / n
    is_sized <- all(lengths(drawn) == m) && (n < 10 || !anyDuplicated(drawn))
    gap <- if (is_sized) abs(mean(shares) - 1 + (1 - 1 / n)^m) * sqrt(n) else Inf
    ldfr_compare(about, "R", c(resampling = gap))
  }
  limit <- about$bootstrap$limit
  if (is.null(limit) && !ldfr_has_refund()) limit <- "refund is not installed"
  if (length(limit)) {
    return(
      ldfr_skip(about, "intervals", "refund", "No resample was repeated: ", limit[1])
    )
  }
  gaps <- vapply(about$given$resamples, ldfr_resample, c(1, 1), about, visits, make_terms)
  gaps <- gaps[, !is.na(gaps[1, ]), drop = FALSE]
  if (!ncol(gaps)) {
    why <- "No resample was repeated: the predictors all but separate their responses"
    return(ldfr_skip(about, "intervals", "refund", why))
  }
  # A search in step 1 can have two optima, and so one resample may differ by chance.
  ldfr_compare(about, "refund", apply(gaps, 1, function(x) sort(x)[(length(x) + 1) / 2]))
  ldfr_remark(
    about, "R repeated both steps for ", ncol(gaps), " of the bootstrap's ",
    length(about$given$drawn), " resamples, and its verdict is for the middle one of ",
    "their differences (", toString(signif(gaps[1, ], 2)), " standard errors)"
  )
}

ldfr_resample <- function(sample, about, visits, make_terms) {
  unit <- ldfr_units(about, visits)
  each <- split(seq_along(unit), unit)[about$given$drawn[[sample$number]]]
  copy <- rep(seq_along(each), lengths(each))
  visits <- visits[unlist(each), ]
  if (!is.null(about$group) && identical(unit[unlist(each)], visits[[about$group]])) {
    visits[[about$group]] <- factor(copy)
  }
  visits[[about$subject]] <- interaction(visits[[about$subject]], copy, drop = TRUE)
  step1 <- lapply(stats::setNames(nm = names(about$curves)), function(name) {
    curve <- ldfr_read_curve(visits, name, about)
    fpca <- ldfr_run_refund(about, curve, sample$refund[[name]])
    ldfr_with_scores(curve, c(ldfr_as_step(fpca, fpca$eigenfunctions), list(
      rotation = diag(length(fpca$eigenvalues)), axes = sample$axes[[name]],
      on_grid = identical(sample$refund[[name]]$dynamics, "fpca.sc")
    )))
  })
  rows <- ldfr_used(visits, about)
  d <- visits[rows, ]
  curves <- ldfr_at_rows(step1, rows)
  d[[about$subject]] <- factor(d[[about$subject]])
  model <- ldfr_model(d, make_terms(d, curves), about)
  parameters <- ldfr_parameters(sample$parameters)
  fit <- ldfr_fit(model, parameters$value, d$pyldfr)
  if (!fit$at_mode) { # A separated resample has log odds in the hundreds.
    return(c(resamples = NA, "optimum in the resamples" = NA))
  }
  found <- list(model = model, fit = fit)
  estimate <- ldfr_coefficients(model, fit)
  gaps <- vapply(curves, function(curve) {
    contrasts <- ldfr_gamma_contrasts(found, curve)
    gamma <- unlist(lapply(contrasts, function(x) curve$basis %*% (x %*% estimate)))
    draws <- ldfr_draws(about, "gamma", curve$name)
    spread <- apply(draws, 1, stats::mad)
    ldfr_gap(gamma, draws[, sample$number], spread + 0.1 * max(spread))
  }, 1)
  neighbours <- ldfr_neighbours(model, fit, parameters)
  gain <- -min(0, neighbours$rise_down, neighbours$rise_up)
  c(resamples = max(gaps), "optimum in the resamples" = gain)
}
