# gamma, the effect of a change and the exposure-response curve of an adaptive fit.
# Needs adaptive_inference.R. `found` is a list of the `model`, its `fit` and `errors`.

# The functions of s that the effects of the scores multiply, in the grid's units.
ldfr_in_span <- function(curve) {
  phi <- curve$eigenfunctions
  phi %*% solve(crossprod(phi, curve$quadrature * phi))
}

# The scores by which a change of the curve moves some of its parts, in n rows.
ldfr_moved <- function(curve, change, parts, n) {
  scores <- crossprod(change * curve$quadrature, ldfr_in_span(curve))
  sapply(parts, function(part) scores[rep(1, n), , drop = FALSE], simplify = FALSE)
}

ldfr_lasting_parts <- function(curve) setdiff(names(curve$scores), "departure")

ldfr_is_nonlinear <- function(model, curve) {
  any(vapply(model$terms, function(x) x$of == curve$name && isTRUE(x$nonlinear), TRUE))
}

# For each level of `curves_by` and each time, the contrasts for a unit of each score.
ldfr_gamma_contrasts <- function(found, curve) {
  at <- expand.grid(t = found$model$times, level = seq_len(max(found$model$level)))
  unit <- list(trajectory = diag(ncol(curve$eigenfunctions)))
  Map(function(t, level) {
    ldfr_contrasts(found$model, found$fit, curve, unit, t, level)
  }, at$t, at$level)
}

ldfr_gamma <- function(found, curve) {
  contrasts <- ldfr_gamma_contrasts(found, curve)
  functions <- ldfr_in_span(curve)
  tables <- lapply(contrasts, ldfr_interval, errors = found$errors, functions = functions)
  do.call(rbind, tables)
}

# Draws of the largest standardised error of gamma, at up to 121 points of the curve.
ldfr_gamma_draws <- function(found, curve, freedom) {
  points <- unique(round(seq(1, length(curve$s), length.out = 121)))
  functions <- ldfr_in_span(curve)[points, , drop = FALSE]
  ldfr_largest_error(found$errors, ldfr_gamma_contrasts(found, curve), functions, freedom)
}

# Of a curve that is higher by 1 in those `parts`.
ldfr_effect <- function(found, curve, parts) {
  model <- found$model
  do.call(rbind, lapply(seq_len(max(model$level)), function(level) {
    moved <- ldfr_moved(curve, 1, parts, length(model$times))
    contrasts <- ldfr_contrasts(model, found$fit, curve, moved, model$times, level)
    if (!ldfr_is_nonlinear(model, curve)) {
      return(ldfr_interval(found$errors, contrasts))
    }
    each <- lapply(seq_along(model$times), ldfr_nonlinear_rise, found, curve, level)
    contrasts <- contrasts + do.call(rbind, lapply(each, "[[", "contrast"))
    ldfr_interval(found$errors, contrasts, further = vapply(each, "[[", 1, "variance"))
  }))
}

# The nonlinear part of that at time number j: the mean over the curves nearest in time,
# and that mean's own variance.
ldfr_nonlinear_rise <- function(j, found, curve, level) {
  all <- curve$all_visits
  distance <- ifelse(all$level == level, abs(all$t - found$model$times[j]), Inf)
  n <- min(max(0.2 * sum(all$level == level), 50), 500, sum(all$level == level))
  near <- distance <= sort(distance)[floor(n)] + 1e-9
  scores <- sweep(all$residuals[near, , drop = FALSE], 2, curve$mean_at_times[j, ], "+")
  rise <- colSums(curve$weights * curve$eigenfunctions)
  at <- function(x) ldfr_contrasts(found$model, found$fit, curve, list(own = x), 0, level)
  each <- at(sweep(scores, 2, rise, "+")) - at(scores)
  shares <- scale(each, scale = FALSE) %*% found$errors$estimate / sum(near)
  cluster <- (all$subject[near] - 1) %% 200
  list(contrast = colMeans(each), variance = sum(rowsum(shares, cluster)^2))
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
  lasting <- slope(curve$scores$trajectory)
  fleeting <- slope(curve$scores$departure)
  whole <- colSums((lasting + fleeting) * curve$weights * phi)
  n <- min(max(sum(curve$has_curve) %/% 40, 30), 200, sum(curve$has_curve))
  linear <- c(
    ldfr_moved(curve, lasting, ldfr_lasting_parts(curve), n),
    ldfr_moved(curve, fleeting, "departure", n)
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
