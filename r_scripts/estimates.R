# Step 2 of an exported analysis: R's search for the variances, and the tables of the fit.
# Needs terms.R and adaptive_fit.R, whose criterion judges between any two sets of
# variances. It is minus twice the restricted log-likelihood, plus any priors' penalty.

# R's fit of the `terms` to the rows `d`. fit_model(d, start) is a call of lme or gam, or
# NULL for a model that neither can take. R searches from its own start for up to
# about$seconds. If that ends above pyldfr's optimum, R starts again from there.
ldfr_search <- function(about, d, terms, fit_model = NULL) {
  model <- ldfr_model(d, terms, about)
  parameters <- ldfr_parameters(about$given$parameters)
  began <- proc.time()[["elapsed"]]
  theirs <- ldfr_fit(model, parameters$value, d$pyldfr)
  # A search takes about 25 steps, each with a slope for every parameter.
  needed <- (proc.time()[["elapsed"]] - began) * 25 * sum(parameters$free)
  by_engine <- function(start) {
    object <- ldfr_watch(fit_model(ldfr_with_columns(d, model$terms), start))$model
    found <- ldfr_estimates(object, theirs$v, about)
    c(found, list(object = object, at = ldfr_fit(model, found$v, theirs$eta)))
  }
  own <- NULL
  why <- c(about$no_search, "its own search would take over a minute")[1]
  if (about$seconds > 0 && (!is.null(fit_model) || needed < about$seconds)) {
    own <- ldfr_within_time(about$seconds, {
      if (is.null(fit_model)) {
        ldfr_minimise(model, parameters, theirs)
      } else {
        by_engine(NULL)
      }
    })
    why <- "its own search failed or ran out of time"
  }
  if (!is.null(own) && ldfr_is_tie(about, own$at, theirs)) {
    own <- NULL
    why <- "its own search ended at other variances with the same likelihood"
  }
  if (!is.null(own) && own$at$criterion <= theirs$criterion + 2e-4) {
    fit <- c(own, source = "R's own search")
    ldfr_remark(about, about$engine, " found the variances from its own start")
  } else {
    if (!is.null(own)) {
      why <- sprintf(
        "its own search ended at a restricted log-likelihood that is lower by %.2g",
        (own$at$criterion - theirs$criterion) / 2
      )
    }
    fit <- if (!is.null(fit_model)) {
      tryCatch(by_engine(about$given$start), error = identity)
    }
    is_kept <- !is.null(fit$at) && fit$at$criterion <= theirs$criterion + 2e-4
    if (is_kept) {
      fit$source <- "R's search from pyldfr's estimates"
    } else {
      fit <- list(at = theirs, source = "pyldfr's estimates, checked by R's likelihood")
    }
    ldfr_handed(about, "the variances and other parameters, as a start")
    ldfr_remark(
      about, about$engine, " started from pyldfr's variances, as ", why,
      ". So R confirms that optimum by the likelihood, and did not find it"
    )
  }
  fit$gain <- theirs$criterion - fit$at$criterion
  apart <- ldfr_gap(fit$at$eta, theirs$eta, about$unit)
  if (fit$gain > 2e-4 && apart > ldfr_tolerance(about, "predictions")) {
    ldfr_remark(
      about, "R found other variances, whose restricted log-likelihood is higher by ",
      signif(fit$gain / 2, 2), ". That explains a difference in the regression: ",
      "pyldfr's search stopped short, or at a second optimum. Try a simpler model"
    )
  }
  if (identical(fit$at$v, theirs$v) && is.null(fit$object)) {
    neighbours <- ldfr_neighbours(model, theirs, parameters)
    ldfr_write_file(about, "optimum.csv", neighbours)
    fit$gain <- ldfr_downhill(model, theirs, parameters, neighbours)
  }
  rest <- list(model = model, theirs = theirs, rows = d$.row, pyldfr = d$pyldfr)
  ldfr_completed(about, c(fit, rest))
}

# The most that one parameter can gain. A step that gains is doubled while it does.
ldfr_downhill <- function(model, fit, parameters, neighbours) {
  along <- function(name, value, gain) {
    for (doubling in seq_len(if (gain > 1e-4) 5 else 0)) {
      value <- 2 * value - fit$v[[name]]
      if (value <= parameters$least[[name]] || value >= parameters$most[[name]]) break
      moved <- ldfr_fit(model, replace(fit$v, name, value), fit$eta)
      if (!isTRUE(fit$criterion - moved$criterion > gain)) break
      gain <- fit$criterion - moved$criterion
    }
    gain
  }
  values <- c(neighbours$down, neighbours$up)
  gains <- -c(neighbours$rise_down, neighbours$rise_up)
  max(0, unlist(Map(along, rep(neighbours$name, 2), values, gains)))
}

# Along a flat ridge, two searches stop apart and the likelihood cannot choose.
ldfr_is_tie <- function(about, ours, theirs) {
  shown <- intersect(c("(dispersion)", about$variances), names(ours$v))
  gap <- ldfr_variance_gap(about, ours$v[shown], theirs$v[shown])
  is_level <- abs(ours$criterion - theirs$criterion) <= 5e-3
  is_level && gap > ldfr_tolerance(about, "variances")
}

# A variance near zero has no relative precision.
ldfr_variance_gap <- function(about, ours, theirs) {
  ldfr_gap(ours, theirs, ours + 0.05 * about$unit^2)
}

ldfr_parameters <- function(given) {
  table <- lapply(given, stats::setNames, given$name)
  c(table, list(free = table$down < table$up))
}

ldfr_within_time <- function(seconds, expression) {
  on.exit(setTimeLimit())
  setTimeLimit(elapsed = seconds, transient = TRUE)
  tryCatch(suppressWarnings(expression), error = function(condition) NULL)
}

# With the fitted object, and with `eta` as a prediction has it: that includes a serial
# process, which lme's fitted values lack, and leaves out each visit's own effect.
ldfr_completed <- function(about, fit) {
  part <- function(kind) ldfr_random_part(fit$model, fit$at, kind)
  fit$by <- about$engine
  is_second_opinion <- about$engine == "nlme" && !nzchar(Sys.getenv("PYLDFR_ONLY_FIT"))
  if (about$uses_mgcv && (is.null(fit$object) || is_second_opinion)) {
    in_mgcv <- ldfr_in_mgcv(fit$model, fit$at)
    gap <- ldfr_gap(in_mgcv$eta - part("visit"), fit$pyldfr, about$unit)
    ldfr_compare(about, "mgcv", c(predictions = gap))
  } else {
    in_mgcv <- NULL
  }
  if (is.null(fit$object)) {
    fit$object <- in_mgcv$gam
    fit$by <- "R"
    fit$eta <- fit$at$eta
    if (length(in_mgcv$held)) {
      ldfr_remark(
        about, "mgcv was given R's own estimates of ", toString(in_mgcv$held),
        " as an offset, as they have too many columns for it"
      )
    }
  } else if (!inherits(fit$object, "gam")) {
    fit$eta <- fit$eta + fit$model$offset + part("serial")
  }
  fit$eta <- c(fit$eta - part("visit"))
  fit
}

# lme and gam ----------------------------------------------------------------------------

# lme's `random`, with the values of `start` if there is one.
ldfr_begin <- function(random, d, start) {
  set <- function(pd, value) {
    if (inherits(pd, "pdBlocked")) {
      return(nlme::pdBlocked(Map(set, unclass(pd), value)))
    }
    form <- stats::formula(pd)
    if (!is.matrix(value)) value <- diag(value, ncol(stats::model.matrix(form, d)))
    nlme::pdConstruct(pd, value, form = form, data = d)
  }
  if (is.null(start)) random else Map(set, random, start$random)
}

# corExp's range and nugget. nlme's own start is a range below every step, where the
# likelihood is flat.
ldfr_begin_serial <- function(time, subject, start) {
  steps <- unlist(tapply(time, subject, function(own) diff(sort(own))))
  if (is.null(start)) c(3 * stats::median(steps[steps > 1e-8]), 0.5) else start$serial
}

# A fit whose call carries its own arguments, so that update() works in any session.
ldfr_updatable <- function(fit, engine, frame = parent.frame()) {
  carried <- c("data", "random", "correlation", "control", "family", "paraPen", "in.out",
               "scale", "etastart")
  kept <- new.env(parent = emptyenv())
  wanted <- c(carried, if (!inherits(fit, "gam")) "weights")
  for (name in intersect(names(fit$call), wanted)) {
    kept[[name]] <- eval(fit$call[[name]], frame)
    fit$call[[name]] <- call("$", kept, name)
  }
  fit$call[[1]] <- substitute(engine)
  if (inherits(fit, "gam")) fit$call$formula <- fit$formula
  fit
}

# From an lme, gls or gam object: the parameters `v`, the `fixed` effects, and the fitted
# `eta`. about$variances_in says where the object has each variance.
ldfr_estimates <- function(fit, v, about) {
  read <- if (inherits(fit, "gam")) ldfr_read_gam else ldfr_read_lme
  found <- read(fit, about)
  found$v <- replace(v, names(found$v), found$v)
  found
}

ldfr_read_lme <- function(fit, about) {
  v <- c("(dispersion)" = fit$sigma^2)
  for (name in names(about$variances_in)) {
    place <- about$variances_in[[name]]
    pd <- fit$modelStruct$reStruct[[place$level]]
    if (inherits(pd, "pdBlocked")) pd <- unclass(pd)[[place$block]]
    covariance <- as.matrix(pd) * fit$sigma^2
    v[name] <- covariance[place$entry, place$entry]
    if (inherits(pd, "pdLogChol") && place$entry == 1) {
      v[paste(name, "correlation")] <- stats::cov2cor(covariance)[1, 2]
    }
  }
  if (!is.null(process <- fit$modelStruct$corStruct)) {
    serial <- stats::coef(process, unconstrained = FALSE)
    names <- c("(dispersion)", about$serial, paste(about$serial, "range"))
    v[names] <- c(
      fit$sigma^2 * c(serial[["nugget"]], 1 - serial[["nugget"]]), serial[["range"]]
    )
  }
  if (length(about$spread)) { # varExp's coefficients are those of the log of the SD.
    slopes <- stats::coef(fit$modelStruct$varStruct, unconstrained = FALSE)
    v[sprintf("(spread %d)", seq_along(slopes))] <- 2 * slopes
  }
  fixed <- if (inherits(fit, "gls")) stats::coef(fit) else nlme::fixef(fit)
  list(v = v, fixed = fixed, eta = as.numeric(stats::fitted(fit)))
}

ldfr_read_gam <- function(fit, about) {
  family <- ldfr_families[[about$family]]
  scale <- ldfr_gam_scale(fit, family$scaled)
  own <- family$read(if (!is.null(fit$family$getTheta)) fit$family$getTheta(TRUE), scale)
  names(own) <- c("(dispersion)", "(shape)")[seq_along(own)]
  labels <- unlist(about$variances_in)
  term <- c("(Intercept)", attr(fit$pterms, "term.labels"))[fit$assign + 1]
  list(
    v = c(own, stats::setNames(scale / fit$sp[labels], names(labels))),
    fixed = fit$coefficients[which(!term %in% labels)], eta = fit$linear.predictors
  )
}

# The tables of the fit ------------------------------------------------------------------

ldfr_limits <- function(estimate, se, freedom = Inf) {
  margin <- stats::qt(0.975, freedom) * se
  data.frame(estimate, se, lower = estimate - margin, upper = estimate + margin)
}

ldfr_audit_regression <- function(about, fit, found, curves) {
  model <- found$model
  at <- found$fit
  is_fixed <- !at$penalised
  owner <- ldfr_owners(model)[is_fixed]
  fixed <- list(
    estimate = (found$errors$estimate * at$sd)[is_fixed],
    se = (sqrt(diag(found$errors$covariance)) * at$sd)[is_fixed]
  )
  if (!is.null(fit$fixed)) fixed$estimate <- unname(fit$fixed)
  of <- unlist(lapply(about$covariates, function(name) which(owner == name)))
  covariates <- ldfr_limits(fixed$estimate[of], fixed$se[of], about$given$freedom)
  z <- abs(covariates$estimate / covariates$se)
  covariates$p_value <- 2 * stats::pt(-z, about$given$freedom)

  v <- at$v
  df <- v["(shape)"]
  v["(residual)"] <- v[["(dispersion)"]] * if (is.na(df)) 1 else df / (df - 2)
  variances <- unname(v[about$variances])
  ldfr_write(about, "fixed_effects", fixed["estimate"])
  ldfr_write(about, "coefficients", covariates)
  ldfr_write(about, "variances", list(variance = variances, source = rep(fit$source, 99)))

  expected <- function(name, column) ldfr_column(ldfr_expected(about, name), column)
  theirs <- ldfr_expected(about, "coefficients")
  ldfr_compare(about, fit$by, c(
    variances = ldfr_variance_gap(about, variances, expected("variances", "variance")),
    "optimum of the variances" = max(fit$gain, 0),
    "fixed effects" = ldfr_gap(
      fixed$estimate, expected("fixed_effects", "estimate"), fixed$se
    ),
    covariates = max(
      ldfr_table_gap(covariates, theirs, c("estimate", "se", "lower", "upper")),
      ldfr_gap(covariates$p_value, ldfr_column(theirs, "p_value"))
    ),
    ldfr_audit_predictions(about, fit, found)
  ))
  ldfr_compare(about, "R", c("log-likelihood" = ldfr_gap(
    ldfr_log_likelihood(fit$theirs), expected("likelihood", "log_likelihood")
  )))
  if (about$gamma_bends) {
    lacking <- vapply(curves, ldfr_lacks_bends, TRUE, model)
    ldfr_compare(about, "R", c(terms = sum(lacking)))
  }
  if (!is.null(about$peer)) ldfr_audit_peer(about, fit, curves[[1]])
}

# The script lists the terms of pyldfr's fit, and so would lack any that the fit lacks.
ldfr_lacks_bends <- function(curve, model) {
  own <- Filter(function(x) x$of == curve$name && !is.null(x$varies), model$terms)
  length(own) && !any(vapply(own, function(x) x$varies && !ldfr_is_fixed(x), TRUE))
}

# A serial process can leave no residual. A fitted visit's standard error is then the root
# of a variance that is as good as 0, and shows only where each search gave up.
ldfr_at_same_boundary <- function(about, fit, found) {
  residuals <- c(found$fit$v[["(dispersion)"]], fit$theirs$v[["(dispersion)"]])
  is_gone <- !is.null(about$serial) && all(residuals < 1e-3 * about$unit^2)
  if (!is_gone || about$link != "identity") {
    return(found)
  }
  ldfr_handed(about, "the variances, for the bands, as both fits leave no residual")
  errors <- ldfr_errors(found$model, fit$theirs)
  list(model = found$model, fit = fit$theirs, errors = errors)
}

# For the fitted visits, and for the same visits as those of new subjects.
ldfr_audit_predictions <- function(about, fit, found) {
  found <- ldfr_at_same_boundary(about, fit, found)
  at <- found$fit
  model <- found$model
  theirs <- lapply(ldfr_expected(about, "bands"), function(x) as.numeric(x)[fit$rows])
  more <- about$given$score_variance[fit$rows]
  visit <- sum(at$v[names(ldfr_of_kind(model, "visit"))])
  noise <- 1 / found$errors$weight + visit
  se <- sqrt(pmax(noise - noise^2 * found$errors$p, 0) + more)
  is_gaussian <- model$family == "gaussian"
  band <- ldfr_limits(fit$eta, sqrt(se^2 + is_gaussian * (at$law$phi + visit)))
  link <- stats::make.link(about$link)
  results <- data.frame(
    row = fit$rows, linear_predictor = fit$eta, pyldfr = theirs$link,
    stats::setNames(lapply(band[-2], link$linkinv), c("mean", "lower", "upper"))
  )
  ldfr_write_file(about, "results.csv", results[order(fit$rows), ])

  # On the response's scale, a difference is taken back to the link's by its slope.
  on_link <- function(ours, theirs, unit) {
    ldfr_gap(link$linkinv(ours), theirs, unit * pmax(link$mu.eta(ours), 1e-9))
  }
  floor <- 0.1 * about$unit
  gaps <- c(
    predictions = max(
      ldfr_gap(fit$eta, theirs$link, about$unit),
      on_link(fit$eta, theirs$response, about$unit)
    ),
    "standard errors" = ldfr_gap(se, theirs$se, se + floor),
    "prediction bands" = max(mapply(
      on_link, band[-2], theirs[c("mean", "lower", "upper")], list(band$se + floor)
    ))
  )
  if (!any(theirs$is_comparable == 1)) {
    return(gaps)
  }
  own <- Filter(function(term) term$kind %in% c("subject", "serial"), at$random)
  eta <- fit$eta - ldfr_random_part(model, at, c("subject", "serial"))
  of_own <- Reduce("+", lapply(own, function(term) rowSums(term$loadings^2)), 0)
  se <- sqrt(at$gls()$shared_variance() + of_own + more)
  kept <- theirs$is_comparable == 1
  gap <- function(ours, theirs) ldfr_gap(ours[kept], theirs[kept], se[kept] + floor)
  c(gaps, "new subjects" = max(gap(eta, theirs$new_link), gap(se, theirs$new_se)))
}

# LPFR and LPEER against refund's own functions. `design` holds the covariates.
ldfr_audit_peer <- function(about, fit, curve) {
  if (!ldfr_has_refund()) {
    return(NULL)
  }
  model <- fit$model
  design <- do.call(cbind, lapply(unname(model$terms[about$covariates]), "[[", "columns"))
  arguments <- list(
    model$y, model$subject,
    funcs = curve$values, covariates = unname(design)
  )
  if (!is.null(n <- about$peer$n_basis)) {
    peer <- do.call(refund::lpfr, c(arguments, kz = n, kb = n, family = model$family))
    eta <- peer$fitted.vals
  } else {
    powers <- if (about$peer$degree) outer(model$t, seq_len(about$peer$degree), "^")
    control <- nlme::lmeControl(niterEM = 100, msMaxIter = 200, returnObject = TRUE)
    more <- list(t = model$t, pentype = "D2", f_t = powers, control = control)
    utils::capture.output(
      peer <- suppressWarnings(do.call(refund::lpeer, c(arguments, more)))
    )
    eta <- peer$fitted.vals[, 2]
  }
  gap <- ldfr_gap(eta, fit$eta, about$unit)
  if (gap > ldfr_tolerance(about, "refund's own fit") && is.null(n)) {
    # lpeer sums over the points where pyldfr integrates.
    points <- length(curve$s)
    blocks <- names(Filter(function(term) !is.null(term$at), model$terms))
    v <- c(
      peer$sigma^2 / peer$lambda^2 * points^3 * (points - 1)^2,
      peer$sigma.int^2, peer$sigma^2
    )
    names <- c(blocks, names(ldfr_of_kind(model, "subject")), "(dispersion)")
    loss <- ldfr_fit(model, replace(fit$at$v, names, v), eta)$criterion - fit$at$criterion
    if (loss > 2e-4) {
      return(ldfr_remark(about, sprintf(
        paste(
          "refund::lpeer was not compared:",
          "it stopped at a likelihood that is lower by %.2g"
        ),
        loss / 2
      )))
    }
  }
  ldfr_compare(about, "refund", c("refund's own fit" = gap))
}
