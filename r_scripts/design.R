# The design of the mixed model, shared by ldfr_lme() and ldfr_gam().

# Sets each option that could change a result to R's default. Returns the former values.
ldfr_plain_options <- function() {
  options(
    contrasts = c(unordered = "contr.treatment", ordered = "contr.poly"),
    na.action = "na.omit", OutDec = ".", warn = 0, scipen = 0, digits = 7,
    encoding = "native.enc", matprod = "default", lmerControl = NULL
  )
}

# Truncated linear splines of time in [0, 1], with equally spaced knots.
ldfr_time_basis <- function(time, n_knots = 15) {
  knots <- seq_len(n_knots) / (n_knots + 1)
  list(line = cbind(1, time), bends = pmax(outer(time, knots, "-"), 0))
}

# For a skewed x in [0, 1]: truncated lines on the scale that makes its knots even.
ldfr_uneven_bends <- function(x, knots) {
  even <- seq(0, 1, length.out = length(knots))
  pmax(outer(stats::approx(knots, even, x, rule = 2)$y, even[-length(even)], "-"), 0)
}

# The cosine and the sine of each harmonic j of a period, over j^decay.
ldfr_cycles <- function(period, n, decay = 0) {
  j <- rep(seq_len(n), each = 2)
  at <- function(t) {
    angle <- sweep(outer(t, 2 * pi * j / period), 2, rep(c(0, pi / 2), n))
    sweep(cos(angle), 2, sqrt(2) / j^decay, "*")
  }
  list(at = at, frequency = pi * j, length = "period")
}

# Columns that let the effect of each variable change along a basis.
ldfr_varying <- function(variables, basis) {
  variables <- as.matrix(variables)
  do.call(cbind, lapply(seq_len(ncol(variables)), function(k) {
    variables[, k] * basis
  }))
}

# Each family, by pyldfr's name for it.
#
# measured    whether the response is in the linear predictor's own units
# precisions  whether weights divide the dispersion, or else multiply the likelihood
# scaled      whether mgcv calls the dispersion its scale
# make        mgcv's family. To mgcv a negative theta is a starting value, so `sign`
#             is -1 for a start, and 1 for parameters that are held
# read        the dispersion and the other parameters, from mgcv's theta and scale
ldfr_families <- local({
  entry <- function(make, read = function(theta, scale) scale,
                    measured = FALSE, precisions = FALSE, scaled = FALSE) {
    list(
      make = make, read = read,
      measured = measured, precisions = precisions, scaled = scaled
    )
  }
  given <- function(sign, values) if (length(values)) sign * values
  list(
    gaussian = entry(function(start, sign) stats::gaussian(),
      measured = TRUE, precisions = TRUE, scaled = TRUE
    ),
    student_t = entry(
      function(start, sign) mgcv::scat(given(sign, c(start$shape, start$dispersion^0.5))),
      function(theta, scale) c(theta[2]^2, theta[1]),
      measured = TRUE, precisions = TRUE
    ),
    binomial = entry(function(start, sign) {
      # Weighted successes need not be whole, which binomial() would warn of.
      replace(stats::binomial(), "initialize", list(stats::quasibinomial()$initialize))
    }),
    poisson = entry(function(start, sign) stats::poisson()),
    negative_binomial = entry(
      function(start, sign) mgcv::nb(given(sign, start$dispersion)),
      function(theta, scale) theta
    ),
    gamma = entry(function(start, sign) stats::Gamma(link = "log"),
      precisions = TRUE, scaled = TRUE
    ),
    tweedie = entry(
      function(start, sign) {
        # tw looks for this function on the search path, where mgcv is not attached.
        family <- mgcv::tw(given(sign, start$shape))
        list2env(list(ldTweedie = mgcv::ldTweedie), environment(family$ls))
        family
      },
      function(theta, scale) c(scale, theta),
      scaled = TRUE
    ),
    beta = entry(
      function(start, sign) mgcv::betar(given(sign, start$dispersion), eps = 1e-15),
      function(theta, scale) theta
    )
  )
})

# g(mu) = offset + fixed b + sum(penalised[[j]] u_j) + group + subject effects
#
# penalised   list of matrices; each has independent coefficients with one
#             variance
# effects     list of matrices whose coefficients belong to the subject; each
#             has one variance, unless it is a correlated pair
# correlated  one flag for each element of effects
# subject, group  whole numbers from 1; group may be NULL
# weights     prior weights; they divide a Gaussian response's whole error
#             variance, its serial part too
# spread      NULL, or a matrix in whose columns the log of that variance is linear.
#             ldfr_gam() needs their coefficients as start$spread, which it holds
# crossed     list of factors, as whole numbers from 1; each becomes a further
#             penalised block. seq_along(response) gives each visit an effect
# serial_time NULL, or the times of a process within the subject that has the
#             correlation exp(-distance / range). Only ldfr_lme() takes it
# processes   for each penalised block whose coefficients have such a correlation, a
#             list of its number (block) and of the time from each coefficient's
#             predecessor (steps; Inf where a path begins). A fit then needs a
#             start with their process_ranges, which it holds
ldfr_design <- function(response, fixed, penalised = list(), subject = NULL,
                        effects = list(), correlated = FALSE, group = NULL,
                        family = "gaussian", offset = 0, trials = 1,
                        weights = 1, crossed = list(), serial_time = NULL,
                        processes = list(), spread = NULL) {
  n <- length(response)
  penalised <- c(penalised, lapply(crossed, ldfr_indicators))
  list(
    response = response, fixed = fixed, penalised = unname(penalised),
    subject = subject, effects = unname(effects),
    correlated = rep_len(correlated, length(effects)), group = group,
    family = family, offset = rep_len(offset, n), trials = rep_len(trials, n),
    weights = rep_len(weights, n), serial_time = serial_time, processes = processes,
    spread = spread
  )
}

ldfr_indicators <- function(level) outer(level, seq_len(max(level)), "==") + 0

# The same model with independent coefficients: a process is the root of its
# correlation matrix times those. ldfr_restore() undoes this.
ldfr_uncorrelate <- function(design, ranges) {
  if (length(ranges) != length(design$processes)) stop("Each process needs a range.")
  design$roots <- Map(function(process, range) {
    begins <- is.infinite(process$steps)
    time <- cumsum(replace(process$steps, begins, 0))
    same_path <- outer(cumsum(begins), cumsum(begins), "==")
    t(chol(same_path * exp(-abs(outer(time, time, "-")) / range)))
  }, design$processes, ranges)
  for (k in seq_along(ranges)) {
    j <- design$processes[[k]]$block
    design$penalised[[j]] <- design$penalised[[j]] %*% design$roots[[k]]
  }
  design
}

# The same model, with the variance function as fixed weights.
ldfr_hold_spread <- function(design, start) {
  if (is.null(design$spread)) {
    return(design)
  }
  if (!ldfr_families[[design$family]]$precisions || is.null(start$spread)) {
    stop("This variance function cannot be given as weights.")
  }
  design$weights <- design$weights / exp(c(design$spread %*% start$spread))
  design$spread <- NULL
  design
}

# The same model in columns that optimisers handle well: orthonormal fixed
# columns, and the others projected off them and scaled. Without this, lme
# can stop at a wrong optimum without a word.
ldfr_condition <- function(design) {
  n <- length(design$response)
  decomposition <- qr(design$fixed, tol = 1e-12)
  size <- function(columns) max(sqrt(sum(columns^2) / n), 1e-150)
  projected <- lapply(design$penalised, qr.resid, qr = decomposition)
  block_size <- vapply(projected, size, 1)
  effect_size <- vapply(design$effects, size, 1)
  unit <- 1
  family <- ldfr_families[[design$family]]
  if (family$measured) {
    unit <- size(qr.resid(decomposition, design$response - design$offset))
  }
  # The dispersion takes up the size of precisions.
  weight_size <- if (family$precisions) mean(design$weights) else 1
  columns <- c(
    list(X = qr.Q(decomposition) * sqrt(n)),
    ldfr_name(Map("/", projected, block_size), "P"),
    ldfr_name(Map("/", design$effects, effect_size), "Z")
  )
  list(
    columns = columns, unit = unit, decomposition = decomposition,
    block_size = block_size, effect_size = effect_size, scaled = family$scaled,
    weights = design$weights / weight_size, weight_size = weight_size
  )
}

# Variances, from the design's units to the conditioned ones (power = 1) or
# back (power = -1).
ldfr_rescale <- function(variances, conditioned, power) {
  factor <- function(size) (size / conditioned$unit)^(2 * power)
  of_errors <- factor(1) / conditioned$weight_size^power
  list(
    blocks = variances$blocks * factor(conditioned$block_size),
    effects = unname(
      Map("*", variances$effects, factor(conditioned$effect_size))
    ),
    group = variances$group * factor(1),
    dispersion = variances$dispersion * of_errors,
    serial = sum(variances$serial) * of_errors,
    range = variances$range,
    shape = as.numeric(variances$shape),
    spread = as.numeric(variances$spread)
  )
}

# A conditioned fit, in the design's own units.
ldfr_restore <- function(design, conditioned, fit) {
  unit <- conditioned$unit
  penalised <- Map("*", fit$penalised, unit / conditioned$block_size)
  shared <- conditioned$columns$X %*% fit$fixed * unit
  for (j in seq_along(penalised)) {
    shared <- shared - design$penalised[[j]] %*% penalised[[j]]
  }
  for (k in seq_along(design$roots)) {
    j <- design$processes[[k]]$block
    penalised[[j]] <- design$roots[[k]] %*% penalised[[j]]
  }
  fixed <- qr.coef(conditioned$decomposition, shared)
  list(
    coefficients = unname(c(fixed, unlist(penalised))),
    group_effects = as.numeric(fit$group_effects) * unit,
    variances = ldfr_rescale(fit$variances, conditioned, -1),
    linear_predictor = as.numeric(fit$predictor) * unit + design$offset,
    converged = fit$converged, details = fit$details
  )
}

# A conditioned fit's restricted log-likelihood, in the units of the design's
# own response and fixed columns.
ldfr_restore_reml <- function(value, conditioned) {
  n <- nrow(conditioned$columns$X)
  scales <- abs(diag(qr.R(conditioned$decomposition))) / sqrt(n)
  value - (n - length(scales)) * log(conditioned$unit) - sum(log(scales))
}

ldfr_se <- function(columns, covariance) {
  sqrt(rowSums(columns %*% covariance * columns))
}

ldfr_name <- function(items, prefix) {
  stats::setNames(items, sprintf("%s%d", prefix, seq_along(items)))
}

# Evaluates a fit, turning its optimiser's warnings into converged = FALSE.
ldfr_watch <- function(expression) {
  converged <- TRUE
  unconverged <- "converg|step fail|iteration limit|singular precision|optimization"
  model <- withCallingHandlers(expression, warning = function(condition) {
    if (grepl(unconverged, conditionMessage(condition), ignore.case = TRUE)) {
      converged <<- FALSE
      invokeRestart("muffleWarning")
    }
  })
  list(model = model, converged = converged)
}
