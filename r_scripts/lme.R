# Step 2 for Gaussian responses, by nlme. Needs design.R.

# Fits an ldfr_design() by REML. `start` is NULL, or the `variances` of an
# earlier result. The penalised blocks belong to one group that holds all rows,
# with groups and subjects nested in it, which keeps the cost linear in subjects.
ldfr_lme <- function(design, start = NULL) {
  conditioned <- ldfr_condition(design)
  frame <- data.frame(y = (design$response - design$offset) / conditioned$unit)
  for (name in names(conditioned$columns)) {
    frame[[name]] <- unname(conditioned$columns[[name]])
  }
  frame$all <- factor(1)
  frame$group <- if (!is.null(design$group)) factor(design$group)
  frame$subject <- if (!is.null(design$subject)) factor(design$subject)
  frame$G <- 1
  if (!is.null(start)) start <- ldfr_rescale(start, conditioned, 1)

  random <- ldfr_lme_random(design, frame, start)
  if (length(random) == 0) {
    return(ldfr_restore(design, conditioned, ldfr_least_squares(frame)))
  }
  # lme's EM start often leads to a collapsed subject variance.
  control <- nlme::lmeControl(
    niterEM = 0, msMaxIter = 200, msMaxEval = 1000, apVar = FALSE,
    returnObject = TRUE, allow.n.lt.q = TRUE
  )
  watched <- ldfr_watch(
    nlme::lme(y ~ X - 1, frame, random, method = "REML", control = control)
  )
  fit <- ldfr_lme_estimates(watched$model, design)
  ldfr_restore(design, conditioned, c(fit, converged = watched$converged))
}

ldfr_lme_random <- function(design, frame, start) {
  covariance <- function(name, variance, correlated = FALSE) {
    form <- stats::reformulate(name, intercept = FALSE)
    class <- if (correlated) nlme::pdLogChol else nlme::pdIdent
    if (is.null(start)) {
      return(class(form))
    }
    if (!correlated) variance <- diag(variance[1], NCOL(frame[[name]]))
    # lme takes its starting variances relative to the residual's.
    class(variance / start$dispersion, form = form, data = frame)
  }
  join <- function(parts) {
    if (length(parts) > 1) nlme::pdBlocked(parts) else if (length(parts)) parts[[1]]
  }
  random <- list(
    all = join(lapply(seq_along(design$penalised), function(j) {
      covariance(paste0("P", j), start$blocks[j])
    })),
    group = if (!is.null(design$group)) covariance("G", start$group),
    subject = join(lapply(seq_along(design$effects), function(j) {
      covariance(paste0("Z", j), start$effects[[j]], design$correlated[j])
    }))
  )
  Filter(Negate(is.null), random)
}

ldfr_lme_estimates <- function(model, design) {
  residual <- model$sigma^2
  covariance <- lapply(as.matrix(model$modelStruct$reStruct), "*", residual)
  indices <- function(matrices) {
    block <- rep(seq_along(matrices), vapply(matrices, NCOL, 1))
    unname(split(seq_along(block), block))
  }
  blocks <- indices(design$penalised)
  effects <- model$coefficients$random
  list(
    fixed = model$coefficients$fixed,
    penalised = lapply(blocks, function(j) effects$all[1, j]),
    # Rows are named "1/7" for group 7, or "7" without the outer level.
    group_effects = effects$group[
      order(as.integer(sub(".*/", "", rownames(effects$group))))
    ],
    variances = list(
      blocks = vapply(blocks, function(j) covariance$all[j[1], j[1]], 1),
      effects = lapply(indices(design$effects), function(j) {
        unname(covariance$subject[j, j, drop = FALSE])
      }),
      group = sum(covariance$group),
      dispersion = residual
    ),
    predictor = model$fitted[, ncol(model$fitted)]
  )
}

# lme needs at least one random effect.
ldfr_least_squares <- function(frame) {
  model <- nlme::gls(y ~ X - 1, frame, method = "REML")
  list(
    fixed = model$coefficients, penalised = list(), group_effects = numeric(),
    variances = list(
      blocks = numeric(), effects = list(), group = 0,
      dispersion = model$sigma^2
    ),
    predictor = model$fitted, converged = TRUE
  )
}
