# The terms of an adaptive model, as docs/adaptive.md defines them. Needs design.R.
#
# A term is a list with its `columns`. A fixed term has nothing more, a `penalised` one
# may have a `prior`, and a random one has a `level` for each row. `of` names the curve or
# the variable that a term belongs to. Time runs from 0 to 1.

# Functions of time ----------------------------------------------------------------------

# Orthonormal cubic splines in order of roughness: a constant, a line, then waves.
ldfr_harmonics <- function(t, size) {
  n <- max(size, 4)
  splines <- function(x) splines::splineDesign((-3:n) / (n - 3), x, outer.ok = TRUE)
  nodes <- (seq_len(20 * n) - 0.5) / (20 * n)
  root <- solve(chol(crossprod(splines(nodes)) / length(nodes)))
  axes <- eigen(crossprod(diff(diag(n), differences = 2) %*% root), symmetric = TRUE)
  waves <- splines(t) %*% root %*% axes$vectors[, (n - 2):1]
  structure(
    cbind(1, sqrt(3) * (2 * t - 1), waves)[, seq_len(size), drop = FALSE],
    roughness = c(0, 0, axes$values[(n - 2):1] / axes$values[n - 2])[seq_len(size)]
  )
}

# Equal variances on these columns penalise the curvature.
ldfr_bends <- function(t, n_knots) {
  basis <- ldfr_harmonics(t, n_knots + 2)
  sweep(basis, 2, sqrt(attr(basis, "roughness")), "/")[, -(1:2), drop = FALSE]
}

# Times on an axis from 0 to 1 on which a gap between runs of visits is ten usual steps.
ldfr_closed <- function(t) {
  times <- sort(unique(t))
  steps <- diff(times)
  usual <- stats::median(steps)
  is_gap <- steps > (4 * usual + 25 * stats::median(abs(steps - usual))) * (1 + 1e-6)
  places <- cumsum(c(0, ifelse(is_gap, pmin(steps, 10 * usual), steps)))
  if (any(is_gap)) places[match(t, times)] / max(places) else t
}

# Cosines with k half periods between -0.1 and 1.1.
ldfr_cosines <- function(k) {
  frequency <- pi * k / 1.2
  at <- function(x) sweep(cos(outer(x + 0.1, frequency)), 2, sqrt(1 + (k > 0)), "*")
  list(at = at, frequency = frequency, length = "time")
}

ldfr_centred <- function(waves, t) {
  at <- waves$at
  waves$at <- function(x) sweep(at(x), 2, colMeans(at(t)))
  waves
}

# Kinds of term --------------------------------------------------------------------------

ldfr_fixed <- function(columns, of = "") list(columns = as.matrix(columns), of = of)

ldfr_covariate <- function(x, of) {
  c(ldfr_fixed(if (is.factor(x)) ldfr_dummies(x, 2) else x, of), is_column = TRUE)
}

# `prior` is the mode of the variance, as a share of the response's, and then a and b.
# `frequencies` has a column for each length scale, under its name.
ldfr_penalised <- function(columns, of = "", prior = c(1 / 16, 0.25, 0.5),
                           frequencies = NULL, sizes = colMeans(columns^2), ...) {
  list(
    columns = columns, of = of, penalised = TRUE, prior = prior,
    frequencies = frequencies, sizes = sizes, ...
  )
}

# A penalised term whose variance has no prior.
ldfr_ridge <- function(columns, of = "") ldfr_penalised(columns, of, prior = NULL)

ldfr_is_fixed <- function(term) is.null(c(term$penalised, term$kind))

# A variance that theory gives, and so is no share of the response's.
ldfr_by_theory <- function(term, variance) {
  replace(term, c("prior", "absolute"), list(c(variance, 20, 8000), TRUE))
}

# `kind` is "subject", "shared" (between subjects), "serial" or "visit".
ldfr_random <- function(level, kind, columns = rep(1, length(level)), of = "", ...) {
  level <- as.integer(factor(level))
  list(columns = as.matrix(columns), of = of, level = level, kind = kind, ...)
}

# Its correlation is exp(-distance / range) along each path.
ldfr_process <- function(time, kind, path = 0 * time) {
  times <- match(time, sort(unique(time)))
  term <- ldfr_random(as.numeric(path) * length(time) + times, kind)
  first <- match(seq_len(max(term$level)), term$level)
  is_next <- c(FALSE, diff(as.numeric(path)[first]) == 0)
  c(term, list(steps = ifelse(is_next, c(0, diff(time[first])), Inf)))
}

# The periodic part of alpha(t), for each of some groups of rows.
ldfr_seasonal <- function(groups, t, waves) {
  frequencies <- cbind("(intercept) period" = rep(waves$frequency, ncol(groups)))
  ldfr_penalised(ldfr_products(groups, waves$at(t)), frequencies = frequencies)
}

# A smooth covariate's bends, with the mean 0. A skewed one has `knots`.
ldfr_smooth <- function(x, ends, n_knots, knots = NULL) {
  x <- (x - ends[1]) / diff(ends)
  bends <- if (is.null(knots)) {
    ldfr_time_basis(x, n_knots)$bends
  } else {
    ldfr_uneven_bends(x, knots)
  }
  ldfr_numbered(sweep(bends, 2, colMeans(bends)), "knot")
}

# The terms of a curve -------------------------------------------------------------------
#
# `curve` is step 1's result. Its `scores` are the parts of the curves: "trajectory",
# "departure" and any lags. A term's `at` gives its columns for any other scores.

# The span of some directions of the scores, from its smoothest function on.
ldfr_within <- function(curve, axes) {
  functions <- curve$eigenfunctions %*% axes
  found <- eigen(crossprod(diff(functions) / sqrt(diff(curve$s))), symmetric = TRUE)
  order <- rev(seq_len(ncol(axes)))
  list(
    values = functions %*% found$vectors[, order, drop = FALSE],
    frequency = sqrt(pmax(found$values[order], 0)), most_varying = 8
  )
}

# `surface` is "gamma", "delta" or a lag's name. Without `waves` it is constant in time.
# `level` is a factor with each row's level of `curves_by`.
ldfr_surface <- function(curve, surface, level, waves = NULL) {
  parts <- switch(surface,
    gamma = c("trajectory", "departure"),
    delta = "trajectory",
    surface
  )
  if (surface == "gamma") {
    cosines <- ldfr_cosines(seq_len(min(2 * length(curve$s), 60)) - 1)
    values <- cosines$at(acos(1 - 2 * curve$s) / pi)
    shapes <- list(values = values, frequency = cosines$frequency, most_varying = 16)
  } else {
    axes <- if (surface == "delta") curve$axes$between else curve$axes$moving
    shapes <- ldfr_within(curve, axes)
  }
  prior <- c(if (surface == "delta") 2 / length(level) else 1 / 16, 0.25, 0.5)
  pairs <- data.frame(i = seq_along(shapes$frequency))
  if (!is.null(waves)) {
    i <- utils::head(pairs$i, shapes$most_varying)
    pairs <- expand.grid(i = i, j = seq_along(waves$frequency))
    pairs <- pairs[pairs$i * pairs$j <= max(32, 2 * max(pairs$j)), ]
    prior[1] <- prior[1] / 4
  } else if (surface != "delta") {
    prior <- c(1, 1, 0.5)
  }
  frequencies <- cbind(shapes$frequency[pairs$i], waves$frequency[pairs$j])
  colnames(frequencies) <- paste(curve$name, c("along", waves$length))

  averages <- crossprod(curve$eigenfunctions, curve$averaging * shapes$values)
  n_levels <- nlevels(level)
  names <- levels(level)
  at <- function(scores, t, level) {
    acting <- Reduce("+", scores[intersect(parts, names(scores))], 0 * scores[[1]])
    columns <- acting %*% averages[, pairs$i, drop = FALSE]
    if (!is.null(waves)) columns <- columns * waves$at(t)[, pairs$j, drop = FALSE]
    colnames(columns) <- paste0("s", pairs$i, if (!is.null(waves)) ":t", pairs$j)
    ldfr_products(ldfr_levels(level, n_levels, names), columns)
  }
  whole <- scale(curve$scores$trajectory + curve$scores$departure, scale = FALSE)
  ldfr_penalised(
    at(curve$scores, curve$t, level), curve$name, prior,
    frequencies[rep(seq_len(nrow(pairs)), n_levels), , drop = FALSE],
    sizes = colMeans(at(stats::setNames(list(whole), parts[1]), curve$t, level)^2),
    at = at, varies = !is.null(waves), is_gamma = surface == "gamma"
  )
}

# A confounder has a firm and wide prior, so that no shrinkage hands it over to gamma.
ldfr_confounder <- function(columns, ...) {
  ldfr_penalised(columns, ..., prior = c(1, 20, 8000))
}

# At the rows, each subject's regression of its curves on `size` functions of time.
ldfr_own_course <- function(curve, size) {
  all <- curve$all_visits
  residuals <- all$residuals
  basis <- ldfr_harmonics(all$t, size) * !is.na(all$level)
  residuals[is.na(all$level), ] <- 0
  at_rows <- ldfr_harmonics(curve$t, size)
  found <- 0 * curve$scores$trajectory
  for (own in split(seq_along(all$t), all$subject)) {
    x <- basis[own, , drop = FALSE]
    gram <- crossprod(x) + diag(c(1e-9, rep(1, size - 1)), size)
    rows <- curve$row_subject == all$subject[own[1]]
    found[rows, ] <- at_rows[rows, , drop = FALSE] %*%
      solve(gram, crossprod(x, residuals[own, , drop = FALSE]))
  }
  found
}

# The subjects' mean curves along some `axes`, which a lasting change moves too.
ldfr_between <- function(curve, axes, level) {
  n_levels <- nlevels(level)
  names <- levels(level)
  at <- function(scores, t, level) {
    acting <- if (is.null(scores$trajectory)) 0 * scores[[1]] else scores$trajectory
    ldfr_products(ldfr_levels(level, n_levels, names), acting %*% axes)
  }
  # Where subjects have factors, their means are shrunk as their trajectories are.
  grid <- seq(0, 1, length.out = curve$n_times)
  counts <- with(curve$all_visits, tabulate(subject[!is.na(level)], max(subject)))
  reliability <- vapply(curve$step$processes, function(process) {
    between <- sum(colMeans(ldfr_spline(process$loadings, grid))^2)
    noise <- process$noise * (between > 0)
    1 - noise / (noise + counts[curve$row_subject] * between + 1e-300)
  }, curve$t)
  rotation <- curve$step$rotation
  means <- tcrossprod(ldfr_own_course(curve, 1) %*% rotation * reliability, rotation)
  columns <- at(list(trajectory = means), curve$t, level)
  term <- ldfr_penalised(columns, curve$name, at = at, mean_columns = 0 * columns)
  ldfr_by_theory(term, 1)
}

# Their own slow courses around those means.
ldfr_course <- function(curve, axes, size, level) {
  columns <- (ldfr_own_course(curve, size) - ldfr_own_course(curve, 1)) %*% axes
  sizes <- colMeans(ldfr_products(ldfr_levels(level), scale(columns, scale = FALSE))^2)
  columns <- ldfr_products(ldfr_levels(level), columns)
  ldfr_confounder(columns, curve$name, sizes = sizes, is_course = TRUE)
}

# `basis` has knots in the curve's height, or else landmarks among the curves. It also
# has the range of the fitted scores, and the columns' linear part, which is taken out.
ldfr_nonlinear <- function(curve, basis, level) {
  clip <- function(x, limits) t(pmin(pmax(t(x), limits[1, ]), limits[2, ]))
  hinges <- function(x) {
    heights <- sweep(tcrossprod(x, basis$functions), 2, basis$mean, "+")
    heights <- clip(heights, basis$extremes)
    outwards <- ifelse(basis$knots < stats::median(basis$knots), -1, 1)
    beyond <- Map(function(k, sign) pmax(sign * (heights - k), 0), basis$knots, outwards)
    do.call(cbind, lapply(seq_len(ncol(basis$places)), function(j) {
      do.call(cbind, lapply(beyond, "%*%", basis$places[, j]))
    }))
  }
  kernels <- function(x) {
    x <- x * c(basis$scale)
    squares <- outer(rowSums(x^2), rowSums(basis$landmarks^2), "+")
    exp(tcrossprod(x, basis$landmarks) - squares / 2) %*% basis$whitener
  }
  n_levels <- nlevels(level)
  names <- levels(level)
  at <- function(scores, t, level) {
    x <- if (is.null(scores$own)) 0 * scores[[1]] else scores$own
    x <- clip(x[, seq_len(ncol(basis$limits)), drop = FALSE], basis$limits)
    raw <- if (is.null(basis$knots)) kernels(x) else hinges(x)
    columns <- (raw - cbind(1, x) %*% basis$linear) * !is.null(scores$own)
    ldfr_products(ldfr_levels(level, n_levels, names), unname(columns))
  }
  own <- list(own = curve$scores$trajectory + curve$scores$departure)
  ldfr_penalised(at(own, curve$t, level), curve$name, at = at, nonlinear = TRUE)
}

# The corrections of step 1: some functions of time, by themselves (the first
# `n_functions` of the `columns`) and times the subject's factors. Theory gives their
# variance.
ldfr_corrections <- function(curve, columns, n_functions, level) {
  at <- function(x) ldfr_products(ldfr_levels(level), x)
  at_mean <- at(columns * (col(columns) <= n_functions))
  term <- ldfr_penalised(at(columns), curve$name, mean_columns = at_mean)
  ldfr_by_theory(term, 1 / nrow(columns))
}
