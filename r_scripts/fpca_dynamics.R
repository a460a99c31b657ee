# Step 1's second half: each score's course in time. fpca.R sources this file.

# The dynamics alone, for each column of raw `scores`. `freedom`, if given, has
# a row for each: the degrees of freedom of its mean and of its covariance,
# which are then not chosen by GCV. `balance` goes with it: for each, the ratio
# of the covariance's two penalties.
ldfr_dynamics <- function(scores, subject, time, dynamics = "fpca.sc", pve = 0.95,
                          n_times = 41, freedom = NULL, balance = rep(1, ncol(scores))) {
  cell <- ldfr_cell(time, n_times)
  by <- if (ldfr_suits_fpca_sc(subject, cell)) "fpca.sc" else "gam"
  if (dynamics == "lme") by <- "lmer"
  fits <- ldfr_quietly(lapply(seq_len(ncol(scores)), function(k) {
    if (by == "lmer") {
      return(ldfr_lines(scores[, k], subject, time, n_times))
    }
    estimator <- if (by == "fpca.sc") ldfr_fpca_sc else ldfr_pooled_fpca
    run <- function(gam) estimator(scores[, k], subject, cell, pve, n_times, gam)
    fit <- ldfr_recording(run, freedom[k, ], balance[k])
    list(
      processes = ldfr_sparse_process(fit), trajectories = fit$Yhat,
      smooths = fit$smooths, restarted = ldfr_was_restarted(fit)
    )
  }))
  parts <- stats::setNames(nm = names(fits[[1]]))
  result <- lapply(parts, function(part) lapply(fits, "[[", part))
  result$restarted <- unlist(result$restarted)
  c(result, by = by)
}

ldfr_lines <- function(score, subject, time, n_times) {
  fit <- ldfr_lmer(score ~ (time | subject), data.frame(score, subject, time))
  lines <- as.matrix(stats::coef(fit)$subject[c("(Intercept)", "time")])
  list(
    processes = ldfr_linear_process(fit),
    trajectories = unname(lines %*% rbind(1, seq(0, 1, length.out = n_times))),
    restarted = ldfr_was_restarted(fit)
  )
}

ldfr_fpca_sc <- function(score, subject, cell, pve, n_times, smooth) {
  table <- matrix(NA, max(subject), n_times)
  table[cbind(subject, cell)] <- score
  ldfr_with(refund::fpca.sc, gam = smooth)(table, pve = pve, var = TRUE)
}

# fpca.sc holds one value for each subject and time, and has ten knots.
ldfr_suits_fpca_sc <- function(subject, cell) {
  paired <- subject %in% subject[duplicated(subject)]
  !anyDuplicated(cbind(subject, cell)) && length(unique(cell[paired])) >= 10
}

# The estimator of Yao, Mueller and Wang (2005) for any schedule. This is pyldfr's
# own code with mgcv's smoothers, and not refund's. Two visits of a subject at
# one time are a pair like any other.
ldfr_pooled_fpca <- function(score, subject, cell, pve, n_times, smooth) {
  grid <- seq(0, 1, length.out = n_times)
  time <- grid[cell]
  k <- min(10, length(unique(cell)))
  mu <- c(stats::predict(smooth(score ~ s(time, k = k)), data.frame(time = grid)))
  residual <- score - mu[cell]

  cells <- factor(cell, seq_len(n_times))
  by_cell <- function(x) tapply(x, list(subject, cells), sum, default = 0)
  pair_sums <- function(x) crossprod(by_cell(x)) - diag(colSums(by_cell(x^2)))
  count <- c(pair_sums(rep(1, length(cell))))
  product <- ifelse(count > 0, c(pair_sums(residual)) / count, NA)
  first <- rep(grid, n_times)
  second <- rep(grid, each = n_times)
  k <- min(10, length(unique(first[count > 0])))
  surface <- smooth(product ~ te(first, second, k = k), weights = count)
  covariance <- matrix(stats::predict(surface, data.frame(first, second)), n_times)

  trapezoid <- function(n) if (n == 1) 1 else c(0.5, rep(1, n - 2), 0.5) / (n - 1)
  root <- sqrt(trapezoid(n_times))
  axes <- eigen((covariance + t(covariance)) / 2 * tcrossprod(root), symmetric = TRUE)
  kept <- seq_len(which(cumsum(axes$values) > pve * sum(pmax(axes$values, 0)))[1])
  fit <- list(
    mu = mu, evalues = axes$values[kept],
    efunctions = axes$vectors[, kept, drop = FALSE] / root
  )
  loadings <- ldfr_sparse_process(fit)$loadings

  # The noise is what the smooth variance leaves, in the middle half of the study.
  middle <- abs(grid - 0.5) <= 0.25 + 1e-12
  excess <- tapply(residual^2, cells, mean) - rowSums(loadings^2)
  noise <- stats::weighted.mean(excess[middle], trapezoid(sum(middle)), na.rm = TRUE)
  if (is.nan(noise)) noise <- mean(excess[cell])
  fit$sigma2 <- max(noise, 0)
  fit$Yhat <- t(vapply(split(seq_along(cell), subject), function(rows) {
    own <- loadings[cell[rows], , drop = FALSE]
    ridge <- diag(max(fit$sigma2, 1e-10 * sum(loadings^2)), length(kept))
    mu + c(loadings %*% solve(crossprod(own) + ridge, crossprod(own, residual[rows])))
  }, grid, USE.NAMES = FALSE))
  fit
}

# A score process is mean + loadings z + noise, with z ~ N(0, I), on the grid.
ldfr_sparse_process <- function(fit) {
  list(
    mean = as.numeric(fit$mu),
    loadings = sweep(fit$efunctions, 2, sqrt(fit$evalues), "*"),
    noise = fit$sigma2
  )
}

# The same at times 0 and 1 alone, between which a line is exact.
ldfr_linear_process <- function(fit) {
  noise <- stats::sigma(fit)^2
  root <- unname(lme4::getME(fit, "Tlist")[[1]]) * sqrt(noise)
  list(
    mean = rep(unname(lme4::fixef(fit)), 2),
    loadings = cbind(1, 0:1) %*% root,
    noise = noise
  )
}
