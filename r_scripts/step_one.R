# Step 1 of an exported analysis, from the raw curves. Needs fpca.R and audit.R.
#
# A `step` holds step 1's estimates: the `mean` surface, the `eigenfunctions` with their
# `shrinkage`, and for each score a process, mean(t) + loadings(t) z + noise. The scores
# are `rotation` times those processes. Each function of time is a B-spline.

ldfr_spline <- function(spline, t) {
  t <- pmin(pmax(t, 0), 1)
  basis <- splines::splineDesign(spline$knots, t, spline$degree + 1, outer.ok = TRUE)
  basis %*% spline$coefficients
}

# The curves `name`, with their components and each visit's parts as `scores` on them.
# The estimates are refund's wherever it makes them and they equal pyldfr's. Otherwise R
# goes on from pyldfr's, so that a difference shows in its own step alone.
ldfr_step_one <- function(visits, name, about) {
  curve <- ldfr_read_curve(visits, name, about)
  step <- about$given$step1[[name]]
  theirs <- ldfr_expected_matrix(about, paste0(name, "/raw_scores"))
  raw <- ldfr_raw_scores(curve, step)
  unit <- stats::sd(raw[, 1], na.rm = TRUE)
  ldfr_compare(about, "R", c("raw scores" = ldfr_gap(raw, theirs, unit)))

  fpca <- ldfr_attempt(about, "components", "refund", ldfr_run_refund(about, curve))
  if (!is.null(fpca)) {
    curve$result <- attr(fpca, "refund")
    step <- ldfr_audit_components(about, curve, step, fpca)
  }
  if (is.null(step$by)) ldfr_handed(about, "the mean and the components of ", name)
  own <- ldfr_attempt(about, "dynamics", "refund", {
    ldfr_audit_dynamics(about, curve, step, fpca)
  })
  if (is.null(own)) ldfr_handed(about, "the parameters of the dynamics of ", name)
  ldfr_with_scores(curve, if (is.null(own)) step else own)
}

ldfr_read_curve <- function(visits, name, about) {
  curve <- about$curves[[name]]
  if (is.null(about$values[[name]])) {
    file <- file.path(about$folder, about$home, curve$file)
    values <- utils::read.csv(file, colClasses = "numeric", blank.lines.skip = FALSE)
    about$values[[name]] <- unname(as.matrix(values))
  }
  values <- about$values[[name]][visits$.row, , drop = FALSE]
  s <- curve$unit_grid
  trapezoid <- (c(0, diff(s)) + c(diff(s), 0)) / 2
  width <- replace(trapezoid, c(1, length(s)), diff(s)[c(1, length(s) - 1)])
  quadrature <- if (curve$discrete) 1 + 0 * s else trapezoid * curve$span
  c(curve, list(
    name = name, values = values, has_curve = stats::complete.cases(values),
    subject = visits[[about$subject]], t = visits[[about$time]], s = s,
    level = if (is.null(about$level)) 1 + 0 * visits$.row else visits[[about$level]],
    weights = width / sum(width), quadrature = quadrature,
    widths = if (curve$discrete) quadrature else width * curve$span,
    averaging = quadrature / sum(quadrature)
  ))
}

ldfr_raw_scores <- function(curve, step) {
  weights <- sweep(curve$weights * step$eigenfunctions, 2, step$shrinkage, "*")
  (curve$values - ldfr_spline(step$mean, curve$t)) %*% weights
}

# Trajectories ---------------------------------------------------------------------------

# The law of each subject's z given its scores x, which is normal.
ldfr_factors <- function(process, x, subject, t) {
  loadings <- ldfr_spline(process$loadings, t)
  residuals <- x - c(ldfr_spline(process$mean, t))
  noise <- max(process$noise, 1e-10 * sum(process$loadings$coefficients^2), 1e-300) +
    ldfr_unknown(process, t)
  each <- lapply(if (ncol(loadings)) split(seq_along(x), subject), function(rows) {
    own <- loadings[rows, , drop = FALSE] / sqrt(noise[rows])
    covariance <- solve(diag(ncol(own)) + crossprod(own), tol = 0)
    evidence <- crossprod(own, residuals[rows] / sqrt(noise[rows]))
    list(covariance = covariance, mean = c(covariance %*% evidence))
  })
  means <- as.numeric(unlist(lapply(each, "[[", "mean")))
  list(
    means = matrix(means, nlevels(subject), ncol(loadings), byrow = TRUE),
    covariances = lapply(each, "[[", "covariance")
  )
}

# The variance of what the estimated process may miss, where visits are few.
ldfr_unknown <- function(process, t) {
  if (is.null(process$unknown)) 0 * t else c(ldfr_spline(process$unknown, t))
}

# A function that gives the visits' scores on their subjects' trajectories, `lag` earlier.
ldfr_paths <- function(curve, step, raw) {
  seen <- curve$has_curve
  t <- curve$t[seen]
  if (step$on_grid) t <- (ldfr_cell(t, curve$n_times) - 1) / (curve$n_times - 1)
  x <- raw[seen, , drop = FALSE] %*% step$rotation
  factors <- Map(function(process, k) {
    ldfr_factors(process, x[, k], curve$subject[seen], t)$means
  }, step$processes, seq_len(ncol(x)))
  function(lag) {
    each <- mapply(function(process, z) {
      loadings <- ldfr_spline(process$loadings, curve$t - lag)
      own <- z[as.integer(curve$subject), , drop = FALSE]
      ldfr_spline(process$mean, curve$t - lag) + rowSums(loadings * own)
    }, step$processes, factors)
    tcrossprod(each, step$rotation)
  }
}

ldfr_mean_scores <- function(step, t) {
  means <- vapply(step$processes, function(process) ldfr_spline(process$mean, t), t)
  tcrossprod(matrix(means, length(t)), step$rotation)
}

# `scores` has the parts that act, and `at_mean` those of the mean curve. `basis` turns
# their coefficients into gamma(s), in the grid's units, and `functions` turns them into
# curves. Scores weigh the points by W and integrals by T, whence phi (phi' T phi)^-1.
ldfr_with_scores <- function(curve, step) {
  raw <- ldfr_raw_scores(curve, step)
  paths <- ldfr_paths(curve, step, raw)
  phi <- step$eigenfunctions
  left <- replace(raw - paths(0), !curve$has_curve, 0)
  shares <- vapply(step$processes, function(process) {
    unknown <- ldfr_unknown(process, curve$t)
    unknown / (unknown + max(process$noise, 1e-300))
  }, curve$t)
  uncertain <- tcrossprod(left %*% step$rotation * shares, step$rotation)
  lags <- unlist(curve$lags)
  scores <- c(
    list(trajectory = paths(0) + uncertain, departure = left - uncertain),
    lapply(lags, paths)
  )
  mean <- ldfr_spline(step$mean, curve$t)
  at_mean <- lapply(c(trajectory = 0, lags), function(lag) {
    ldfr_mean_scores(step, curve$t - lag) * ("departure" %in% curve$parts)
  })
  c(curve, list(
    step = step, eigenfunctions = phi, scores = scores[curve$parts], at_mean = at_mean,
    basis = phi %*% solve(crossprod(phi, curve$quadrature * phi)), functions = phi,
    measure = curve$quadrature, axes = step$axes, trajectory = scores$trajectory,
    mean_scores = mean %*% (curve$weights * phi), mean_height = mean %*% curve$averaging,
    all_visits = list(
      t = curve$t, subject = as.integer(curve$subject),
      level = ifelse(curve$has_curve, as.integer(curve$level), NA),
      residuals = raw - ldfr_mean_scores(step, curve$t)
    )
  ))
}

# For each curve, what it has of these visits.
ldfr_at_rows <- function(step1, rows) {
  some <- function(x) if (is.matrix(x)) x[rows, , drop = FALSE] else x[rows]
  lapply(step1, function(curve) {
    by_visit <- c("values", "has_curve", "t", "mean_scores", "mean_height")
    curve[by_visit] <- lapply(curve[by_visit], some)
    curve$rows <- rows
    curve$row_subject <- curve$all_visits$subject[rows]
    for (parts in c("scores", "at_mean")) curve[[parts]] <- lapply(curve[[parts]], some)
    curve
  })
}

# refund ---------------------------------------------------------------------------------

ldfr_has_refund <- function() ldfr_quietly(requireNamespace("refund", quietly = TRUE))

# The result of ldfr_fpca(), or of ldfr_marginal() if refund has no such dynamics.
ldfr_run_refund <- function(about, curve, arguments = curve$refund) {
  limit <- curve$limit # refund takes seconds to load, and so is not loaded in vain.
  if (is.null(limit) && !ldfr_has_refund()) {
    limit <- "The R package refund is not installed"
  }
  if (length(limit)) {
    ldfr_skip(about, "components", "refund", limit[1])
  }
  if (length(limit) || is.null(arguments)) {
    return(NULL)
  }
  seen <- curve$has_curve
  # Far from zero, refund loses digits.
  data <- list(curves = curve$values[seen, ] - curve$shift, time = curve$t[seen])
  if (!is.null(arguments$dynamics)) {
    data$subject <- as.integer(factor(curve$subject[seen]))
  }
  run <- if (is.null(arguments$dynamics)) ldfr_marginal else ldfr_fpca
  fpca <- ldfr_quietly(do.call(run, c(data, arguments)))
  n <- nrow(fpca$mean) - 3
  fpca$mean <- list(
    knots = -3:(n + 3) / n, coefficients = fpca$mean + curve$shift, degree = 3
  )
  fpca
}

# refund's estimates as a step, with the signs of the eigenfunctions `like`.
ldfr_as_step <- function(fpca, like) {
  signs <- sign(colSums(fpca$eigenfunctions * like))
  line <- function(values) {
    grid <- seq(0, 1, length.out = NROW(values))
    list(knots = c(0, grid, 1), coefficients = as.matrix(values), degree = 1)
  }
  processes <- Map(function(process, sign) {
    list(mean = line(sign * process$mean), loadings = line(process$loadings),
         noise = process$noise)
  }, fpca$processes, signs[seq_along(fpca$processes)])
  list(
    mean = fpca$mean, eigenfunctions = sweep(fpca$eigenfunctions, 2, signs, "*"),
    shrinkage = fpca$shrinkage, processes = processes, signs = signs, by = "refund"
  )
}

# Returns the step, with refund's components if they are pyldfr's to five digits.
ldfr_audit_components <- function(about, curve, step, fpca) {
  gaps <- ldfr_component_gaps(about, curve, step, fpca)
  if (any(gaps > ldfr_tolerance(about, names(gaps)))) {
    fpca <- ldfr_other_centre(about, curve, fpca)
    gaps <- ldfr_component_gaps(about, curve, step, fpca)
  }
  if (!ldfr_compare(about, "refund", gaps) || curve$has_rough) {
    return(step)
  }
  own <- ldfr_as_step(fpca, step$eigenfunctions)
  scores <- lapply(list(own, step), ldfr_raw_scores, curve = curve)
  is_same <- ldfr_gap(scores[[1]], scores[[2]], sqrt(fpca$eigenvalues[1])) < 2e-5
  parts <- c("mean", "eigenfunctions", "shrinkage", "by")
  if (is_same) replace(step, parts, own[parts]) else step
}

ldfr_component_gaps <- function(about, curve, step, fpca) {
  expected <- function(name) ldfr_expected_matrix(about, paste0(curve$name, "/", name))
  phi <- expected("eigenfunctions")
  values <- fpca$eigenvalues
  k <- seq_along(values)
  if (length(k) != ncol(phi) && !(curve$has_rough && length(k) < ncol(phi))) {
    return(c(eigenvalues = Inf))
  }
  own <- ldfr_as_step(fpca, phi[, k, drop = FALSE])
  mean <- ldfr_spline(own$mean, curve$t)
  sd <- sqrt(mean((curve$values - mean)^2, na.rm = TRUE))
  if (curve$has_rough) { # The adaptive method's mean is flat in time along phi.
    along <- mean %*% (curve$weights * phi)
    drift <- sweep(along, 2, colMeans(along[curve$has_curve, , drop = FALSE]))
    mean <- mean - tcrossprod(drift, phi)
  }
  theirs <- expected("mean")
  whole <- crossprod(step$eigenfunctions, curve$weights * step$eigenfunctions)
  centred <- function(x) sweep(x, 2, colMeans(x, na.rm = TRUE))
  c(
    "mean surface" = ldfr_gap(mean[theirs[, 1], ], theirs[, -1], sd),
    eigenvalues = ldfr_gap(values, expected("eigenvalues")[k], values),
    eigenfunctions = max(
      ldfr_gap(own$eigenfunctions, phi[, k]), ldfr_gap(whole, diag(ncol(whole)))
    ),
    "raw scores" = if (!curve$has_rough) {
      ours <- ldfr_raw_scores(curve, own)
      ldfr_gap(centred(ours), centred(expected("raw_scores")), sqrt(values[1]))
    }
  )
}

# refund centres the curves again, by smooth.spline() of their mean residual. As that
# spline nears interpolation its GCV score becomes 0 / 0, and the search can end in the
# rounding. Then this gives refund's components at the score's true minimum.
ldfr_other_centre <- function(about, curve, fpca) {
  seen <- curve$has_curve
  residuals <- curve$values[seen, ] - ldfr_spline(fpca$mean, curve$t[seen])
  means <- colMeans(residuals) + fpca$centre
  if (ldfr_gap(means, fpca$centre, stats::sd(means)) > 1e-6) {
    return(fpca)
  }
  smooth <- stats::smooth.spline(curve$s, means,
    all.knots = TRUE, control.spar = list(low = -0.3, high = 0.6)
  )
  ldfr_remark(
    about, "refund's second centring of ", curve$name, " interpolates, where its GCV ",
    "score is only rounding. R compared the components at the score's true minimum, ",
    "which has ", round(smooth$df, 1), " degrees of freedom"
  )
  shift <- smooth$y - fpca$centre
  face <- refund::fpca.face(sweep(residuals, 2, shift),
    center = FALSE, npc = length(fpca$eigenvalues), knots = curve$refund$knots[2]
  )
  fpca$mean$coefficients <- sweep(fpca$mean$coefficients, 2, shift, "+")
  fpca$eigenfunctions <- as.matrix(face$efunctions) * sqrt(length(shift))
  fpca$eigenvalues <- face$evalues / length(shift)
  fpca
}

# Returns the step with R's own dynamics, if R made them and they agree with pyldfr's.
ldfr_audit_dynamics <- function(about, curve, step, fpca) {
  theirs <- ldfr_expected_matrix(about, paste0(curve$name, "/trajectories"))
  raw <- ldfr_raw_scores(curve, step)
  seen <- curve$has_curve
  unit <- apply(raw[seen, seq_len(ncol(theirs)), drop = FALSE], 2, stats::sd)
  gaps <- function(ours) {
    apply(abs(ours[, seq_along(unit), drop = FALSE] - theirs[seen, ]), 2, max) / unit
  }
  own <- gaps(ldfr_paths(curve, step, raw)(0)[seen, , drop = FALSE])
  ldfr_compare(about, "R", c(scores = max(own)))
  if (all(curve$t == 0)) { # One time has no dynamics.
    return(step)
  }
  if (curve$is_low_rank) {
    return(ldfr_audit_low_rank(about, curve, step, raw, length(unit)))
  }
  if (is.null(fpca$processes)) {
    ldfr_skip(
      about, "dynamics", "refund", c(curve$dynamics_limit, "refund did not run")[1]
    )
    return(NULL)
  }
  subject <- as.integer(factor(curve$subject[seen]))
  at_visits <- function(found) ldfr_scores_at(found, subject, curve$t[seen])
  by <- if (startsWith(fpca$by, "fpca")) "refund" else ldfr_own_code(fpca$by)
  ldfr_remark(about, "Step 1 for ", curve$name, " was repeated by ", ldfr_credit(fpca))
  tolerance <- ldfr_tolerance(about, "scores")
  if (!is.null(step$by)) {
    own <- ldfr_as_step(fpca, step$eigenfunctions)
    gap <- max(gaps(sweep(at_visits(fpca), 2, own$signs, "*")))
    if (gap <= tolerance) {
      ldfr_compare(about, by, c(scores = gap))
      # An ill-conditioned regression would magnify a larger difference.
      return(if (gap < 2e-5) replace(step, "processes", own["processes"]))
    }
  }
  # The dynamics alone, from the raw scores that they had in pyldfr.
  raw <- ldfr_expected_matrix(about, paste0(curve$name, "/raw_scores"))
  raw <- raw[seen, , drop = FALSE]
  again <- function(...) {
    arguments <- curve$refund[c("dynamics", "pve", "n_times")]
    do.call(ldfr_dynamics, c(list(raw, subject, curve$t[seen], ...), arguments))
  }
  found <- again()
  gap <- gaps(at_visits(found))
  if (any(gap > tolerance) && !is.null(step$freedom)) {
    held <- again(freedom = step$freedom, balance = step$balance)
    left <- gaps(at_visits(held))
    for (k in which(gap > tolerance & left <= tolerance)) {
      if (ldfr_is_better(about, curve, k, held$smooths[[k]], found$smooths[[k]])) {
        gap[k] <- left[k]
      }
    }
  }
  ldfr_compare(about, by, c(scores = max(gap)))
  NULL
}

ldfr_own_code <- function(by) {
  paste("pyldfr's own R code with", c(lmer = "lme4", gam = "mgcv")[[by]])
}

# Whether pyldfr's is the better of two optima. Each has the degrees of freedom and the
# GCV score of the mean and of the covariance, and the first that differs decides.
ldfr_is_better <- function(about, curve, k, theirs, ours) {
  j <- 1 + (abs(theirs[1, 1] - ours[1, 1]) < 0.01)
  is_better <- theirs[j, 2] <= ours[j, 2] * (1 + 1e-6)
  ldfr_handed(about, "the smoothness of the dynamics of ", curve$name)
  ldfr_remark(about, sprintf(
    paste(
      "For component %d of %s, the two searches for the smoothness of its %s ended",
      "apart. pyldfr's has a GCV score of %.7g, and mgcv's has %.7g. The lower is the",
      "better, which is %s. At pyldfr's smoothness, R gives pyldfr's trajectories"
    ), k, curve$name, c("mean", "covariance")[j], theirs[j, 2], ours[j, 2],
    if (is_better) "pyldfr's" else "mgcv's"
  ))
  is_better
}
