# Step 2 for Gaussian responses, by nlme. Needs design.R.

# Fits an ldfr_design() by REML. `start` is NULL, or the `variances` of an
# earlier result. The penalised blocks belong to one group that holds all rows,
# with groups and subjects nested in it, which keeps the cost linear in subjects.
# `details` adds the restricted log-likelihood, and the standard errors of the
# shared predictor's projection on the fixed columns.
# `hold` takes the variances of `start` as they are, and estimates only the effects.
# The result's attribute "model" is the lme object, in the conditioned columns.
ldfr_lme <- function(design, start = NULL, details = FALSE, hold = FALSE) {
  design <- ldfr_uncorrelate(design, start$process_ranges)
  if (hold) design <- ldfr_hold_spread(design, start)
  conditioned <- ldfr_condition(design)
  frame <- ldfr_lme_frame(design, conditioned)
  if (!is.null(start)) start <- ldfr_rescale(start, conditioned, 1)

  random <- ldfr_lme_random(design, frame, start)
  correlation <- ldfr_lme_correlation(frame, names(random), start)
  slopes <- sprintf("B%d", seq_len(length(design$spread) / nrow(frame)))
  if (length(slopes)) frame[slopes] <- as.data.frame(design$spread)
  weights <- ldfr_lme_weights(frame, slopes, start)
  # lme's EM start often leads to a collapsed subject variance.
  control <- nlme::lmeControl(
    niterEM = 0, msMaxIter = if (hold) 0 else 200, msMaxEval = 1000, apVar = FALSE,
    returnObject = TRUE, allow.n.lt.q = TRUE
  )
  watched <- ldfr_watch(
    if (length(random)) {
      nlme::lme(y ~ X - 1, frame, random, correlation, weights,
        method = "REML", control = control
      )
    } else {
      # lme needs at least one random effect.
      nlme::gls(y ~ X - 1, frame, correlation, weights,
        method = "REML",
        control = nlme::glsControl(apVar = FALSE, returnObject = TRUE)
      )
    }
  )
  estimates <- if (length(random)) ldfr_lme_estimates else ldfr_gls_estimates
  fit <- estimates(watched$model, design)
  if (length(slopes)) {
    # varExp's coefficients are those of the log of the standard deviation.
    found <- stats::coef(watched$model$modelStruct$varStruct, unconstrained = FALSE)
    fit$variances$spread <- 2 * unname(found)
    frame$spread <- frame$spread * exp(c(design$spread %*% fit$variances$spread))
  }
  if (!is.null(correlation)) fit <- ldfr_add_serial(fit, watched$model, frame)
  # lme estimates the error's variance even so. This is its ratio to the one held.
  ratio <- if (hold) watched$model$sigma^2 / (start$dispersion + start$serial) else 1
  if (hold) fit$variances <- start
  if (details) {
    freedom <- nrow(frame$X) - ncol(frame$X)
    reml <- watched$model$logLik - freedom * (ratio - 1 - log(ratio)) / 2
    fit$details <- list(
      restricted_log_likelihood = ldfr_restore_reml(reml, conditioned),
      fixed_se = ldfr_se(frame$X, stats::vcov(watched$model) / ratio) * conditioned$unit
    )
  }
  fit <- ldfr_restore(design, conditioned, c(fit, converged = watched$converged))
  structure(fit, model = watched$model)
}

ldfr_lme_frame <- function(design, conditioned) {
  frame <- data.frame(y = (design$response - design$offset) / conditioned$unit)
  for (name in names(conditioned$columns)) {
    columns <- conditioned$columns[[name]]
    # Bare numbers would give the name P111 to both P1's column 11 and P11's column 1.
    dimnames(columns) <- list(NULL, sprintf("_%d", seq_len(ncol(columns))))
    frame[[name]] <- columns
  }
  frame$all <- factor(1)
  frame$group <- if (!is.null(design$group)) factor(design$group)
  frame$subject <- if (!is.null(design$subject)) factor(design$subject)
  frame$G <- 1
  frame$time <- design$serial_time
  frame$spread <- 1 / conditioned$weights
  frame
}

ldfr_lme_random <- function(design, frame, start) {
  covariance <- function(name, variance, correlated = FALSE) {
    form <- stats::reformulate(name, intercept = FALSE)
    class <- if (correlated) nlme::pdLogChol else nlme::pdIdent
    if (is.null(start)) {
      return(class(form))
    }
    if (!correlated) variance <- diag(variance[1], NCOL(frame[[name]]))
    # lme takes its starting variances relative to the whole error's.
    class(variance / (start$dispersion + start$serial), form = form, data = frame)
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

# The weights, and a variance function for each of the columns named in `slopes`.
ldfr_lme_weights <- function(frame, slopes, start) {
  parts <- Map(function(name, value) {
    nlme::varExp(value, form = stats::reformulate(name))
  }, slopes, if (length(start$spread)) start$spread / 2 else numeric(length(slopes)))
  if (any(frame$spread != 1)) parts <- c(parts, list(nlme::varFixed(~spread)))
  if (length(parts) > 1) parts <- list(do.call(nlme::varComb, unname(parts)))
  if (length(parts)) parts[[1]]
}

# `levels` are those of the random effects, within which subjects must nest.
ldfr_lme_correlation <- function(frame, levels, start) {
  if (is.null(frame$time)) {
    return(NULL)
  }
  if (is.null(start)) {
    # nlme's own start is a range below every step, where the likelihood is flat.
    steps <- tapply(frame$time, frame$subject, function(time) diff(sort(time)))
    value <- c(3 * stats::median(unlist(steps)), 0.5)
  } else {
    nugget <- start$dispersion / (start$dispersion + start$serial)
    value <- c(start$range, min(max(nugget, 1e-10), 1 - 1e-10))
  }
  nesting <- paste(union(levels, "subject"), collapse = "/")
  nlme::corExp(value, stats::as.formula(paste("~ time |", nesting)), nugget = TRUE)
}

# nlme's error is the process plus the nugget, and its fitted values hold
# neither. Given a subject's standardised residuals r, with the correlation
# matrix R, the process has the mean r - nugget R^-1 r.
ldfr_add_serial <- function(fit, model, frame) {
  found <- stats::coef(model$modelStruct$corStruct, unconstrained = FALSE)
  range <- found[["range"]]
  nugget <- found[["nugget"]]
  for (rows in split(seq_len(nrow(frame)), frame$subject)) {
    distance <- abs(outer(frame$time[rows], frame$time[rows], "-"))
    correlation <- (1 - nugget) * exp(-distance / range) + diag(nugget, length(rows))
    sd <- sqrt(frame$spread[rows])
    r <- (frame$y[rows] - fit$predictor[rows]) / sd
    fit$predictor[rows] <- frame$y[rows] - sd * nugget * solve(correlation, r)
  }
  fit$variances$serial <- model$sigma^2 * (1 - nugget)
  fit$variances$dispersion <- model$sigma^2 * nugget
  fit$variances$range <- range
  fit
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

ldfr_gls_estimates <- function(model, design) {
  list(
    fixed = model$coefficients, penalised = list(), group_effects = numeric(),
    variances = list(
      blocks = numeric(), effects = list(), group = 0,
      dispersion = model$sigma^2
    ),
    predictor = as.numeric(model$fitted)
  )
}
