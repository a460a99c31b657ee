# Step 1, by refund.
#
# refund's numerics and searches run as they are. Copies of its functions record
# their inner fits, and restart an optimiser only if that finds a clearly better
# value of its own criterion: see ldfr_gcv() and ldfr_lmer(). Each result says
# which function made the dynamics (`by`), and which components were `restarted`.

# The mean, the eigenfunctions and each subject's trajectories, with what a new
# subject needs. It calls refund::fpca.lfda where that can take the data, and
# otherwise the functions that fpca.lfda is made of. The attribute "refund" is the
# result of fpca.lfda, or else of fpca.face.
#
# curves    one row a visit, on an even grid, without NA
# subject   whole numbers from 1
# time      within 0 to 1
# dynamics  "fpca.sc" (nonparametric) or "lme" (linear)
# npc       the number of components, instead of pve. Give it if it is 1
# knots     intervals of the mean surface, in time and along the curve
ldfr_fpca <- function(curves, subject, time, dynamics = "fpca.sc", pve = 0.95,
                      npc = NULL, n_times = 41, knots = c(35, 35)) {
  schedule_suits <- if (dynamics == "fpca.sc") {
    ldfr_suits_fpca_sc(subject, ldfr_cell(time, n_times))
  } else {
    TRUE
  }
  # fpca.lfda puts its knots and its grid on the range of the times it is given.
  spans_study <- all(range(time) == 0:1)
  if (schedule_suits && spans_study && ncol(curves) >= 39 && !isTRUE(npc == 1)) {
    return(ldfr_lfda(curves, subject, time, dynamics, pve, npc, n_times, knots))
  }
  result <- ldfr_marginal(curves, time, pve, npc, knots)
  paths <- ldfr_dynamics(result$scores, subject, time, dynamics, pve, n_times)
  structure(c(result, paths), refund = attr(result, "refund"))
}

ldfr_lfda <- function(curves, subject, time, dynamics, pve, npc, n_times, knots) {
  # fpca.lfda discards the fits of its own steps, so they are recorded.
  steps <- list()
  recorded <- function(name, step) {
    function(...) {
      result <- step(...)
      steps[[name]] <<- c(steps[[name]], list(result))
      result
    }
  }
  lfda <- ldfr_with(refund::fpca.lfda,
    fbps = recorded("surface", refund::fbps),
    fpca.face = recorded("face", refund::fpca.face),
    fpca.sc = recorded("processes", function(...) {
      ldfr_recording(function(gam) ldfr_with(refund::fpca.sc, gam = gam)(...))
    }),
    lmer = recorded("processes", ldfr_lmer),
    # When all subjects have equally many visits, its own subject index becomes
    # a matrix, and its "lme" dynamics fail.
    unlist = function(x) c(base::unlist(x))
  )
  # It assumes, without checking, that rows are sorted by subject.
  rows <- order(subject, time)
  fit <- ldfr_quietly(lfda(
    Y = curves[rows, , drop = FALSE], subject.index = subject[rows],
    visit.index = sequence(tabulate(subject)), obsT = ldfr_untie(time, n_times)[rows],
    numTEvalPoints = n_times, fbps.knots = knots, mFPCA.pve = pve,
    mFPCA.npc = npc, LongiModel.method = dynamics, sFPCA.pve = pve
  ))
  result <- ldfr_marginal_parts(steps$surface[[1]], steps$face[[1]])
  result$scores <- result$scores[order(rows), , drop = FALSE]
  as_process <- if (dynamics == "fpca.sc") ldfr_sparse_process else ldfr_linear_process
  result$processes <- lapply(steps$processes, as_process)
  result$restarted <- vapply(steps$processes, ldfr_was_restarted, TRUE)
  result$by <- "fpca.lfda"
  result$trajectories <- ldfr_trajectories(fit)
  structure(result, refund = fit)
}

# From a result of fpca.lfda, one matrix a component: subjects by grid times.
ldfr_trajectories <- function(lfda) {
  lapply(seq_len(lfda$mFPCA.npc), function(k) {
    t(vapply(lfda$sFPCA.xiHat.bySubj, function(xi) xi[, k], lfda$visitTime))
  })
}

# The mean surface and the marginal FPCA alone.
ldfr_marginal <- function(curves, time, pve = 0.95, npc = NULL, knots = c(35, 35)) {
  knots[2] <- min(knots[2], ncol(curves) - 4)
  ldfr_quietly({
    # The knots span the study, even if its first or last visits have no curve.
    select_knots <- get("select_knots", asNamespace("refund"))
    fbps <- ldfr_with(refund::fbps, select_knots = function(t, ...) {
      select_knots(0:1, ...)
    })
    along <- seq(0, 1, length.out = ncol(curves))
    surface <- fbps(curves, covariates = list(time, along), knots = knots)
    residuals <- curves - surface$Yhat
    face <- refund::fpca.face(residuals, pve = pve, npc = npc, knots = knots[2])
  })
  structure(ldfr_marginal_parts(surface, face), refund = face)
}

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

# The result of run(gam), where gam is mgcv's. Its `smooths` have a row for each
# call of gam: the degrees of freedom, and the GCV score.
ldfr_recording <- function(run, freedom = NULL, balance = 1) {
  smooths <- NULL
  restarted <- FALSE
  result <- run(function(formula, weights = NULL) {
    call <- match.call()
    call[[1]] <- mgcv::gam
    fit <- if (is.null(freedom)) {
      ldfr_gcv(call, parent.frame())
    } else {
      call$fit <- FALSE
      ldfr_with_freedom(eval.parent(call), freedom[NROW(smooths) + 1], balance)
    }
    smooths <<- rbind(smooths, unname(c(sum(fit$edf), fit$gcv.ubre)))
    restarted <<- restarted || ldfr_was_restarted(fit)
    fit
  })
  result$smooths <- smooths
  structure(result, restarted = restarted)
}

ldfr_was_restarted <- function(fit) isTRUE(attr(fit, "restarted"))

# A call of gam. Its search ends when the score falls by less than a share of
# 1 + score, which is too soon for curves in small units. Such a search is run
# again to the same share of the score itself, and the first result stands
# unless the second is both better and another fit.
ldfr_gcv <- function(call, frame) {
  fit <- eval(call, frame)
  if (!(fit$gcv.ubre > 0 && fit$gcv.ubre < 1)) {
    return(fit)
  }
  call$control <- list(mgcv.tol = fit$control$mgcv.tol * fit$gcv.ubre)
  again <- eval(call, frame)
  moved <- max(abs(again$fitted.values - fit$fitted.values)) > 1e-4 * stats::sd(fit$y)
  if (moved && again$gcv.ubre < fit$gcv.ubre) structure(again, restarted = TRUE) else fit
}

# The fit of a gam's setup that has given degrees of freedom.
ldfr_with_freedom <- function(setup, freedom, balance) {
  sp <- c(balance, 1)[seq(to = 2, length.out = length(setup$S))]
  at <- function(log_sp) mgcv::gam(G = setup, sp = sp * exp(log_sp))
  excess <- function(log_sp) sum(at(log_sp)$edf) - freedom
  ends <- c(-25, 25) - mean(log(sp))
  if (excess(ends[1]) < 0 || excess(ends[2]) > 0) {
    return(at(ends[1 + (excess(ends[2]) > 0)]))
  }
  at(stats::uniroot(excess, ends, tol = 1e-6)$root)
}

# lme4::lmer for random lines. Its search can stick where a variance is zero.
# So it is begun again from large and small variances with correlations of
# either sign, and the first result stands unless another is better.
ldfr_lmer <- function(formula, data, ...) {
  search <- function(start, ...) {
    warned <- list()
    control <- lme4::lmerControl(..., check.nobs.vs.nRE = "ignore")
    fit <- withCallingHandlers(
      lme4::lmer(formula, data, start = start, control = control),
      warning = function(condition) {
        warned <<- c(warned, list(condition))
        invokeRestart("muffleWarning")
      }
    )
    list(fit = fit, warned = warned)
  }
  starts <- list(c(1, 0, 1), c(1, -1, 1), c(0.1, 0.5, 0.1), c(0.1, -0.5, 0.1))
  searches <- c(list(search(NULL)), lapply(starts, search,
    optimizer = "bobyqa", optCtrl = list(rhoend = 1e-9), calc.derivs = FALSE
  ))
  criteria <- vapply(searches, function(search) lme4::REMLcrit(search$fit), 1)
  reached <- criteria < min(criteria) + 1e-5
  quiet <- vapply(searches, function(search) length(search$warned) == 0, TRUE)
  best <- searches[[if (reached[1]) 1 else which.min(criteria)]]
  # A search's warning is a false alarm if another reached the optimum without one.
  if (!any(quiet & reached)) lapply(best$warned, warning)
  structure(best$fit, restarted = !reached[1])
}

# What made a result of ldfr_fpca(), in words.
ldfr_credit <- function(fpca) {
  own <- "refund in its components, and in its dynamics by pyldfr's own R code with"
  credit <- switch(fpca$by,
    lmer = paste(own, "lme4"),
    gam = paste(own, "mgcv"),
    "refund"
  )
  again <- toString(which(fpca$restarted))
  paste0(credit, if (nzchar(again)) ", with a search restarted for component ", again)
}

# Each visit's scores on its subject's trajectory, from a result of ldfr_fpca().
ldfr_scores_at <- function(fpca, subject, time) {
  vapply(fpca$trajectories, function(xi) {
    position <- pmin(pmax(time, 0), 1) * (ncol(xi) - 1)
    left <- pmin(floor(position), ncol(xi) - 2)
    share <- position - left
    (1 - share) * xi[cbind(subject, left + 1)] + share * xi[cbind(subject, left + 2)]
  }, numeric(length(time)))
}

# A time midway between two grid times makes fpca.lfda shift all later rows.
ldfr_untie <- function(time, n_times) {
  position <- time * (n_times - 1)
  midway <- abs(position - floor(position) - 0.5) < 1e-9
  ifelse(midway, time - 2e-9 / (n_times - 1), time)
}

ldfr_cell <- function(time, n_times) {
  round(ldfr_untie(time, n_times) * (n_times - 1)) + 1
}

# A copy of a function that calls others in place of some that it names.
# refund itself is not changed.
ldfr_with <- function(run, ...) {
  environment(run) <- list2env(list(...), parent = environment(run))
  run
}

# Drops the remarks of loading packages, and lme4's on a variance of zero.
ldfr_quietly <- function(expression) {
  withCallingHandlers(expression, message = function(condition) {
    routine <- grepl("boundary .singular|S3 method", conditionMessage(condition))
    if (routine || inherits(condition, "packageStartupMessage")) {
      invokeRestart("muffleMessage")
    }
  })
}

# In the paper's scaling: eigenfunctions have mean square 1.
ldfr_marginal_parts <- function(surface, face) {
  n_points <- ncol(face$Y)
  eigenfunctions <- as.matrix(face$efunctions) * sqrt(n_points)
  scores <- as.matrix(face$scores) / sqrt(n_points)
  projections <- face$Y %*% eigenfunctions / n_points
  along <- splines::splineDesign(
    surface$setting$z$knots, seq(0, 1, length.out = n_points),
    outer.ok = TRUE
  )
  list(
    # Coefficients of the B-splines in time, one column a point of the curve.
    mean = sweep(tcrossprod(surface$Theta, along), 2, face$mu, "+"),
    eigenfunctions = eigenfunctions,
    eigenvalues = face$evalues / n_points,
    shrinkage = colSums(scores * projections) / colSums(projections^2),
    scores = scores
  )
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
