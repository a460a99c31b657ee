# The intercept, gamma, the effect of a change and the exposure-response curve.
# Needs adaptive_inference.R. `found` is a list of the `model`, its `fit` and `errors`.

# The scores by which a change of the curve moves some of its parts, in n rows.
ldfr_moved <- function(curve, change, parts, n) {
  scores <- crossprod(change * curve$measure, curve$basis)
  sapply(parts, function(part) scores[rep(1, n), , drop = FALSE], simplify = FALSE)
}

ldfr_trajectory_parts <- function(curve) setdiff(names(curve$scores), "departure")

ldfr_visit_parts <- function(curve) {
  intersect(names(curve$scores), c("departure", "features"))
}

ldfr_is_nonlinear <- function(model, curve) {
  any(vapply(model$terms, function(x) x$of == curve$name && isTRUE(x$nonlinear), TRUE))
}

# The contrasts for a unit of each score of the curve's first part, at a time and a level.
ldfr_slopes <- function(found, curve, t, level) {
  unit <- stats::setNames(list(diag(ncol(curve$basis))), names(curve$scores)[1])
  ldfr_contrasts(found$model, found$fit, curve, unit, t, level)
}

# For each level of `curves_by` and each time.
ldfr_gamma_contrasts <- function(found, curve) {
  at <- expand.grid(t = found$model$times, level = seq_len(max(found$model$level)))
  Map(ldfr_slopes, list(found), list(curve), at$t, at$level)
}

ldfr_gamma <- function(found, curve) {
  contrasts <- ldfr_gamma_contrasts(found, curve)
  do.call(rbind, lapply(contrasts, ldfr_interval, errors = found$errors, curve$basis))
}

# Of a `change` of the curve in those `parts`: at each time, or on `average` over visits.
ldfr_effect <- function(found, curve, parts, change = 1, average = FALSE) {
  model <- found$model
  dense <- seq_along(found$fit$sd)
  do.call(rbind, lapply(seq_len(max(model$level)), function(level) {
    times <- if (average) model$t[model$level == level] else model$times
    moved <- ldfr_moved(curve, change, parts, length(times))
    rows <- cbind(ldfr_contrasts(model, found$fit, curve, moved, times, level), 0)
    if (average) rows <- t(colMeans(rows))
    if (ldfr_is_nonlinear(model, curve)) {
      times <- if (average) NA else times
      each <- t(sapply(times, ldfr_nonlinear_rise, found, curve, level, change))
      each[, dense] <- each[, dense] + rows[, dense]
      rows <- each
    }
    contrasts <- rows[, dense, drop = FALSE]
    further <- rowSums(rows[, -dense, drop = FALSE]^2)
    table <- ldfr_interval(found$errors, contrasts, further = further)
    if (!any(vapply(model$terms, function(x) isTRUE(x$is_gamma), TRUE))) {
      return(table)
    }
    ldfr_widened(table, found, curve, change, contrasts, "trajectory" %in% parts,
                 level, if (!average) times)
  }))
}

# The limits also hold those of some wider models, which each have one more column x.
ldfr_widened <- function(table, found, curve, change, contrasts, is_lasting,
                         level, times) {
  model <- found$model
  gls <- found$errors$gls
  with_column <- function(x, effect, prior) {
    missed <- effect - c(contrasts %*% crossprod(gls$g, x))
    variance <- 1 / (sum(x * gls$p(x)) + 1 / prior)
    shift <- missed * variance * sum(found$fit$score * x)
    list(shift = shift, variance = missed^2 * variance)
  }
  free_limits <- function(x, effect) {
    spread <- mean((x - mean(x))^2)
    if (spread == 0) {
      return(NULL)
    }
    prior <- mean((found$fit$eta - mean(found$fit$eta))^2) + 1 / mean(gls$weight)
    other <- with_column(x, effect, prior / spread)
    margin <- with(table, (upper - estimate) * sqrt(1 + other$variance / se^2))
    list(table$estimate + other$shift - margin, table$estimate + other$shift + margin)
  }
  scores <- curve$scores$trajectory + curve$scores$departure
  moved <- crossprod(curve$eigenfunctions, change * curve$weights)

  # Gamma may hold a multiple of the change itself.
  terms <- ldfr_dense(model)
  is_gamma <- vapply(terms, function(x) isTRUE(x$is_gamma) && x$of == curve$name, TRUE)
  sd <- found$fit$sd[rep(is_gamma, vapply(terms, function(x) ncol(x$columns), 1))]
  prior <- 4 * sum(sd^2) / max(model$level) / sum(change^2 * curve$averaging)
  along <- crossprod(curve$eigenfunctions, change * curve$averaging)
  shift <- with_column(scores %*% along, sum(along * moved), prior)$shift
  limits <- with(table, list(lower, upper, lower + shift, upper + shift))

  # That multiple may grow along a line in time.
  if (length(times)) {
    x <- c(scale(scores, scale = FALSE) %*% along) * (model$t - mean(model$t))
    effect <- sum(along * moved) * (times - mean(model$t))
    limits <- c(limits, free_limits(x * (model$level == level), effect))
  }

  # Where trajectories are steady, the subjects' mean curves may have their own effect.
  loadings <- Map(function(process, size) size * ldfr_spline(process$loadings, curve$t),
                  curve$step$processes, crossprod(curve$step$rotation, moved))
  loadings <- do.call(cbind, loadings)
  is_steady <- sum(colMeans(loadings)^2) >= 0.9 * sum(colMeans(loadings^2))
  is_random <- function(term) identical(term$kind, "subject") && is.null(term$prior)
  if (is_lasting && is_steady && any(vapply(model$terms, is_random, TRUE))) {
    means <- apply(scale(scores, scale = FALSE), 2, stats::ave, curve$row_subject)
    along <- crossprod(means, means %*% moved)
    limits <- c(limits, free_limits(means %*% along, sum(along * moved)))
  }
  replace(table, c("lower", "upper"), list(do.call(pmin, limits), do.call(pmax, limits)))
}

# The nonlinear part of that at the time t: the mean over the curves nearest in time,
# or over all if t is NA, and each subject's share of that mean's error.
ldfr_nonlinear_rise <- function(t, found, curve, level, change) {
  all <- curve$all_visits
  distance <- ifelse(all$level %in% level, abs(all$t - t), Inf)
  n <- min(max(0.2 * sum(all$level %in% level), 50), 500, sum(all$level %in% level))
  if (is.na(t)) {
    near <- all$level %in% level & seq_along(all$t) %in% curve$rows
  } else {
    near <- distance <= sort(distance)[floor(n)] + 1e-9
  }
  times <- if (is.na(t)) all$t[near] else rep(t, sum(near))
  scores <- all$residuals[near, , drop = FALSE] + ldfr_mean_scores(curve$step, times)
  rise <- colSums(change * curve$weights * curve$eigenfunctions)
  at <- function(x) ldfr_contrasts(found$model, found$fit, curve, list(own = x), 0, level)
  each <- at(sweep(scores, 2, rise, "+")) - at(scores)
  shares <- scale(each, scale = FALSE) %*% found$errors$estimate / sum(near)
  cluster <- factor((all$subject[near] - 1) %% 200, 0:199)
  c(colMeans(each), tapply(shares, cluster, sum, default = 0))
}

# Accumulated local effects, in 40 steps of the curves' average.
ldfr_exposure <- function(found, curve, values, reference) {
  phi <- curve$eigenfunctions
  own <- curve$scores$trajectory + curve$scores$departure
  rise <- c(own %*% crossprod(phi, curve$averaging))
  heights <- ifelse(curve$has_curve, c(curve$mean_height) + rise, NA)
  width <- diff(range(heights, na.rm = TRUE)) / 40
  starts <- min(heights, na.rm = TRUE) + width * 0:39
  # A step moves each part of the curves as its regression on their average does.
  slope <- function(part) c(phi %*% (stats::cov(part, rise) / stats::var(rise))) * width
  between <- slope(curve$scores$trajectory)
  within <- slope(curve$scores$departure)
  whole <- colSums((between + within) * curve$weights * phi)
  n <- min(max(sum(curve$has_curve) %/% 40, 30), 200, sum(curve$has_curve))
  linear <- c(
    ldfr_moved(curve, between, ldfr_trajectory_parts(curve), n),
    ldfr_moved(curve, within, "departure", n)
  )

  steps <- t(vapply(starts, function(start) {
    near <- order(round(abs(heights - start - width / 2) / width, 6))[seq_len(n)]
    centre <- curve$mean_scores[near, , drop = FALSE]
    typical <- colMeans(own[near, , drop = FALSE] + centre)
    at_start <- typical + (start - mean(heights[near])) / width * whole
    before <- sweep(-centre, 2, at_start, "+")
    at <- function(scores) {
      level <- found$model$level[near]
      ldfr_contrasts(found$model, found$fit, curve, scores, curve$t[near], level)
    }
    after <- c(linear, list(own = sweep(before, 2, whole, "+")))
    colMeans(at(after) - at(list(own = before)))
  }, found$fit$sd))
  taken <- function(value) {
    pmin(pmax((value - starts) / width, c(-Inf, rep(0, 39))), c(rep(1, 39), Inf))
  }
  shares <- t(vapply(values, taken, starts) - taken(reference))
  ldfr_interval(found$errors, shares %*% steps)
}

# At some `rows`: the linear predictor of the mean curve, with each covariate at 0 and
# each smooth effect at its mean. The mean curve is itself an estimate, from n subjects.
ldfr_intercept <- function(found, curves, rows, n_subjects) {
  model <- found$model
  columns <- lapply(ldfr_dense(model), function(term) {
    curve <- curves[[match(term$of, names(curves))]]
    own <- term$columns * (term$of == "")
    if (isTRUE(term$is_smooth)) own[] <- mean(term$columns)
    if (!is.null(term$mean_columns)) {
      kept <- if (is.null(term$kept)) TRUE else term$kept
      own <- term$mean_columns[, kept, drop = FALSE]
    } else if (!is.null(term$at)) {
      own <- term$at(curve$at_mean, model$t, model$level)
      own <- own[, if (is.null(term$kept)) TRUE else term$kept, drop = FALSE]
    }
    own[rows, , drop = FALSE]
  })
  further <- vapply(model$t[rows], function(t) {
    sum(vapply(curves, function(curve) {
      effect <- ldfr_slopes(found, curve, t, 1) %*% found$errors$estimate
      effect <- crossprod(curve$measure * curve$basis %*% effect, curve$eigenfunctions)
      sizes <- vapply(
        curve$step$processes, function(x) sum(ldfr_spline(x$loadings, t)^2), 1
      )
      sum((effect %*% curve$step$rotation)^2 * sizes)
    }, 1))
  }, 1) / n_subjects
  contrasts <- sweep(do.call(cbind, columns), 2, found$fit$sd, "*")
  if (length(curves)) {
    return(ldfr_interval(found$errors, contrasts, further = further))
  }
  estimate <- c(contrasts %*% found$errors$estimate)
  ldfr_limits(estimate, ldfr_se(contrasts, found$errors$covariance))
}

# The tables -----------------------------------------------------------------------------

# The change in the table "average": a rise from 1 to 2 along the curve, in its first
# half.
ldfr_ramp <- function(curve) {
  end <- (length(curve$s) + 1) %/% 2
  steps <- diff(curve$s)
  share <- if (curve$discrete) 1 else c(0, steps)[end] / sum(c(0, steps)[end + 0:1])
  (1 + curve$s) * replace(seq_along(curve$s) < end, end, share)
}

# `what` names a table of the export, for one curve.
ldfr_curve_table <- function(what, found, curve) {
  lasting <- ldfr_trajectory_parts(curve)
  switch(what,
    gamma = ldfr_gamma(found, curve),
    effect = ldfr_effect(found, curve, lasting),
    effect_of_one_visit = ldfr_effect(found, curve, ldfr_visit_parts(curve)),
    average = ldfr_effect(found, curve, lasting, ldfr_ramp(curve), average = TRUE),
    exposure_response = if (!is.null(curve$exposure)) {
      ldfr_exposure(found, curve, curve$exposure$values, curve$exposure$reference)
    }
  )
}

ldfr_audit_effects <- function(about, found, curves, rows) {
  if (!is.null(about$unstated)) {
    return(ldfr_skip(about, "intervals", "R", about$unstated))
  }
  for (what in names(about$tables)) {
    parts <- if (what == "intercept") {
      at <- match(about$intercept_rows, rows)
      list(intercept = ldfr_intercept(found, curves, at, about$n_subjects))
    } else {
      lapply(curves, ldfr_curve_table, what = what, found = found)
    }
    unit <- unlist(lapply(parts, "[[", "se"))
    if (!is.null(about$bootstrap)) {
      parts <- Map(ldfr_bootstrap_limits, list(about), parts, what, names(parts))
    }
    table <- do.call(rbind, c(list(data.frame(estimate = numeric())), unname(parts)))
    theirs <- ldfr_expected(about, what)
    ldfr_write(about, what, table[setdiff(names(table), "freedom")])
    gaps <- ldfr_table_gap(table, theirs, "estimate", unit)
    if (!is.null(table$se)) {
      gaps[2] <- ldfr_table_gap(table, theirs, c("se", "lower", "upper"))
    }
    ldfr_compare(about, "R", stats::setNames(gaps, about$tables[[what]][seq_along(gaps)]))
    if (what == "gamma" && !is.null(table$se)) {
      ldfr_audit_band(about, found, curves, lapply(parts, "[[", "freedom"))
    }
  }
  for (curve in curves) ldfr_audit_integrals(about, found, curve, rows)
}

# The level that pyldfr's simultaneous band has in R's own draws, at up to 121 points.
ldfr_audit_band <- function(about, found, curves, freedom) {
  theirs <- ldfr_column(ldfr_expected(about, "simultaneous"), "multiple")
  draws <- Map(function(curve, freedom) {
    points <- unique(round(seq(1, length(curve$s), length.out = 121)))
    if (!is.null(about$bootstrap)) {
      return(ldfr_bootstrap_band(about, curve, points, freedom[1]))
    }
    ldfr_largest_error(
      ldfr_normal_root(found$errors$covariance + found$errors$smoothing),
      ldfr_gamma_contrasts(found, curve), curve$basis[points, , drop = FALSE],
      stats::median(freedom)
    )
  }, curves, freedom)
  multiple <- vapply(draws, stats::quantile, 1, 0.95)
  ldfr_write(about, "simultaneous", list(multiple = multiple))
  levels <- mapply(function(sizes, multiple) mean(sizes <= multiple), draws, theirs)
  ldfr_compare(
    about, "R", c("simultaneous band" = max(0, abs(levels - 0.95)[multiple > 0]))
  )
}

# At some visits, the integral of each part of the curve against the gamma that pyldfr
# reports must be what the curve's linear terms add to the linear predictor.
ldfr_audit_integrals <- function(about, found, curve, rows) {
  integrals <- 0
  for (part in names(curve$scores)) {
    theirs <- ldfr_expected_matrix(about, paste0(curve$name, "/gamma_", part))
    at <- match(theirs[, 1], rows)
    scores <- lapply(curve$scores, function(x) x[at, , drop = FALSE])
    values <- curve$values[at, ]
    if (part != "features") values <- tcrossprod(scores[[part]], curve$functions)
    integrals <- integrals + (values * theirs[, -1]) %*% curve$measure
  }
  model <- found$model
  columns <- ldfr_contrasts(model, found$fit, curve, scores, model$t[at], model$level[at])
  unit <- about$unit + ldfr_se(columns, found$errors$covariance)
  gap <- ldfr_gap(columns %*% found$errors$estimate, integrals, unit)
  ldfr_compare(about, "R", c("integrals of gamma" = gap))
}
