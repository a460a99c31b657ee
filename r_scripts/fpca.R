# Step 1, by refund.

# Calls refund::fpca.lfda, and returns with its trajectories what a new subject
# needs.
#
# curves    one row a visit, on an even grid of at least 39 points, without NA
# subject   whole numbers from 1
# time      from 0 to 1
# dynamics  "fpca.sc" (nonparametric) or "lme" (linear)
# knots     intervals of the mean surface, in time and along the curve
ldfr_fpca <- function(curves, subject, time, dynamics = "fpca.sc", pve = 0.95,
                      npc = NULL, n_times = 41, knots = c(35, 35)) {
  # fpca.lfda assumes, without checking, that rows are sorted by subject.
  rows <- order(subject, time)
  time <- ldfr_untie(time, n_times)
  cell <- round(time * (n_times - 1))
  if (dynamics == "fpca.sc" && anyDuplicated(cbind(subject, cell))) {
    stop("two visits of a subject share a grid time, and fpca.lfda would drop one")
  }

  recorder <- ldfr_record(refund::fpca.lfda, c("fbps", "fpca.face", "fpca.sc", "lmer"))
  fit <- ldfr_quietly(recorder$run(
    Y = curves[rows, , drop = FALSE], subject.index = subject[rows],
    visit.index = sequence(tabulate(subject)), obsT = time[rows],
    numTEvalPoints = n_times, fbps.knots = knots, mFPCA.pve = pve,
    mFPCA.npc = npc, LongiModel.method = dynamics, sFPCA.pve = pve
  ))
  steps <- recorder$results()
  result <- ldfr_marginal_parts(steps$fbps[[1]], steps$fpca.face[[1]])
  result$scores <- result$scores[order(rows), , drop = FALSE]
  result$processes <- if (dynamics == "fpca.sc") {
    lapply(steps$fpca.sc, ldfr_sparse_process)
  } else {
    lapply(steps$lmer, ldfr_linear_process)
  }
  # One matrix a component: subjects by grid times.
  result$trajectories <- lapply(seq_len(fit$mFPCA.npc), function(k) {
    t(vapply(fit$sFPCA.xiHat.bySubj, function(xi) xi[, k], numeric(n_times)))
  })
  result
}

# The mean surface and marginal FPCA alone, for dynamics that refund lacks.
ldfr_marginal <- function(curves, time, pve = 0.95, npc = NULL, knots = c(35, 35)) {
  ldfr_quietly({
    along <- seq(0, 1, length.out = ncol(curves))
    surface <- refund::fbps(curves, covariates = list(time, along), knots = knots)
    residuals <- curves - surface$Yhat
    face <- refund::fpca.face(residuals, pve = pve, npc = npc, knots = knots[2])
  })
  ldfr_marginal_parts(surface, face)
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

# fpca.lfda discards the fits of its own steps. This runs a copy of it whose
# calls to `steps` are recorded; refund itself is not changed.
ldfr_record <- function(run, steps) {
  results <- list()
  scope <- new.env(parent = environment(run))
  for (step in steps) {
    scope[[step]] <- local({
      name <- step
      original <- get(name, environment(run))
      function(...) {
        call <- sys.call()
        call[[1]] <- original
        result <- eval.parent(call)
        results[[name]] <<- c(results[[name]], list(result))
        result
      }
    })
  }
  # When all subjects have equally many visits, fpca.lfda's own subject index
  # becomes a matrix, and its "lme" dynamics fail.
  scope$unlist <- function(x) c(base::unlist(x))
  environment(run) <- scope
  list(run = run, results = function() results)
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
