# Step 1, by refund.
#
# refund's numerics and searches run as they are. Copies of its functions record
# their inner fits, and restart an optimiser only if that finds a clearly better
# value of its own criterion: see ldfr_gcv() and ldfr_lmer(). Each result says
# which function made the dynamics (`by`), and which components were `restarted`.

# Its other two files lie beside it, and source() and sys.source() each say where that is.
local({
  home <- parent.env(environment())
  paths <- unlist(lapply(sys.frames(), function(frame) {
    tryCatch(Filter(is.character, c(frame$ofile, frame$file)), error = function(e) NULL)
  }))
  folders <- c(rev(dirname(grep("fpca[.]R$", paths, value = TRUE))), ".", "r_scripts")
  for (part in c("fpca_dynamics.R", "fpca_searches.R")) {
    sys.source(Find(file.exists, file.path(folders, part)), home)
  }
})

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
  if (all(time == 0)) {
    return(ldfr_one_time(curves, pve, npc, knots))
  }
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

# With one row for each subject there is no surface, and each score is a whole trajectory.
ldfr_one_time <- function(curves, pve, npc, knots) {
  face <- ldfr_quietly(refund::fpca.face(curves, pve = pve, npc = npc, knots = knots[2]))
  flat <- list(Theta = matrix(0, 4, 4), setting = list(z = list(knots = -3:4)))
  parts <- ldfr_marginal_parts(flat, face)
  parts$processes <- lapply(asplit(parts$scores, 2), function(x) {
    sd <- sqrt(mean((x - mean(x))^2))
    list(mean = rep(mean(x), 2), loadings = matrix(sd, 2), noise = 0)
  })
  structure(parts, refund = face)
}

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
    scores = scores, centre = face$mu
  )
}
