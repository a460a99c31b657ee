# Reads an adaptive fit's export, writes its files from R's numbers, and compares those
# with pyldfr's, which are in the folder pyldfr. Needs audit.R and adaptive_effects.R.

# The CSV files of a folder as a list of matrices, and its own folders as further lists.
ldfr_read_folder <- function(folder) {
  paths <- list.files(folder, full.names = TRUE)
  read <- function(path) {
    if (dir.exists(path)) ldfr_read_folder(path) else as.matrix(utils::read.csv(path))
  }
  stats::setNames(lapply(paths, read), sub("[.]csv$", "", basename(paths)))
}

# Step 1's results for one curve. Tables with a row for each visit keep those of `rows`.
ldfr_read_curve <- function(name, rows, t, subject, level) {
  curve <- ldfr_read_folder(file.path("step1", name))
  grid <- as.data.frame(curve$grid)
  has_curve <- c(curve$has_curve) == 1
  residuals <- curve$scores$trajectory + curve$scores$departure - curve$mean_trajectory
  curve$all_visits <- list(
    t = t[has_curve], subject = as.integer(subject)[has_curve],
    level = replace(level, is.na(level), 0)[has_curve],
    residuals = residuals[has_curve, , drop = FALSE]
  )
  some <- function(table) table[rows, , drop = FALSE]
  curve$mean_scores <- some(curve$mean_scores)
  curve$mean_height <- some(curve$mean_height)
  curve$scores <- lapply(curve$scores, some)
  curve$has_curve <- has_curve[rows]
  c(curve, list(
    name = name, t = t[rows],
    s = (grid$position - grid$position[1]) / diff(range(grid$position)),
    weights = grid$weight, quadrature = grid$quadrature,
    averaging = grid$quadrature / sum(grid$quadrature)
  ))
}

# A fixed column that earlier ones already give is left out.
ldfr_model <- function(..., terms) {
  model <- utils::modifyList(list(offset = 0, trials = 1, weights = 1), list(...))
  model$response_variance <- ldfr_response_variance(model)
  ldfr_with_terms(model, terms)
}

ldfr_with_terms <- function(model, terms) {
  earlier <- NULL
  for (name in names(Filter(function(x) is.null(c(x$prior, x$kind)), terms))) {
    columns <- cbind(earlier, terms[[name]]$columns)
    found <- qr(columns, tol = 3e-5)
    kept <- found$pivot[seq_len(found$rank)]
    terms[[name]]$columns <- columns[, kept[kept > length(earlier[1, ])], drop = FALSE]
    earlier <- columns[, kept, drop = FALSE]
  }
  replace(model, "terms", list(Filter(function(term) ncol(term$columns), terms)))
}

ldfr_parameters <- function(file) {
  table <- utils::read.csv(file.path("pyldfr", file))
  stats::setNames(table$value, table$name)
}

# The tables of the curves' effects, each for all curves in turn.
ldfr_effect_tables <- function(found, step1, about) {
  each <- function(question, curves = step1) {
    do.call(rbind, lapply(unname(curves), question))
  }
  list(
    effect = each(function(curve) ldfr_effect(found, curve, ldfr_lasting_parts(curve))),
    effect_of_one_visit = each(function(curve) ldfr_effect(found, curve, "departure")),
    gamma = each(function(curve) ldfr_gamma(found, curve)),
    exposure_response = each(function(curve) {
      asked <- about$exposure[[curve$name]]
      ldfr_exposure(found, curve, asked$values, asked$reference)
    }, step1[names(about$exposure)])
  )
}

# The multiple of the standard errors for a simultaneous band, and the level of pyldfr's.
ldfr_simultaneous <- function(found, step1, gamma) {
  theirs <- ldfr_column(ldfr_expected("simultaneous"), "multiple")
  sizes <- lengths(lapply(step1, "[[", "s"))
  curve <- rep(seq_along(step1), sizes * nrow(gamma) / sum(sizes))
  do.call(rbind, lapply(seq_along(step1), function(j) {
    draws <- ldfr_gamma_draws(found, step1[[j]], stats::median(gamma$freedom[curve == j]))
    data.frame(multiple = stats::quantile(draws, 0.95), level = mean(draws <= theirs[j]))
  }))
}

# A prediction leaves out its visit's own effect.
ldfr_fitted_bands <- function(found, eta) {
  fit <- found$fit
  visit <- sum(fit$v[names(ldfr_of_kind(found$model, "visit"))])
  noise <- 1 / found$errors$weight + visit
  list(
    eta = eta - visit * fit$score, variance = noise - noise^2 * found$errors$p,
    noise = if (found$model$family == "gaussian") fit$law$phi else 0
  )
}

ldfr_adaptive_audit <- function(model, hypotheses, step1, rows, pyldfr, about) {
  set.seed(1)
  fit <- ldfr_fit(model, ldfr_parameters("parameters.csv"), pyldfr)
  neighbours <- ldfr_neighbours(model, fit, utils::read.csv("pyldfr/parameters.csv"))
  utils::write.csv(neighbours, "optimum.csv", row.names = FALSE)
  in_mgcv <- if (about$uses_mgcv) ldfr_in_mgcv(model, fit)
  ldfr_save(in_mgcv$gam, list(), about$version)
  found <- list(model = model, fit = fit, errors = ldfr_errors(model, fit))

  fitted <- ldfr_fitted_bands(found, if (is.null(in_mgcv)) fit$eta else in_mgcv$eta)
  bands <- ldfr_bands(fitted, theirs <- ldfr_expected("bands"))
  results <- data.frame(row = rows, linear_predictor = fitted$eta, pyldfr)
  results <- cbind(results, bands[c("lower", "upper")])[order(rows), ]
  utils::write.csv(results, "results.csv", row.names = FALSE)
  ldfr_write("variances", list())
  dense <- ldfr_dense(model)
  tables <- list(coefficients = ldfr_coefficients(list(
    term = rep(names(dense), vapply(dense, function(term) ncol(term$columns), 1)),
    coefficients = found$errors$estimate, covariance = found$errors$covariance
  ), about))
  tables <- c(tables, ldfr_effect_tables(found, step1, about))
  for (name in names(tables)) {
    ldfr_write(name, tables[[name]][setdiff(names(tables[[name]]), "freedom")])
  }
  simultaneous <- ldfr_simultaneous(found, step1, tables$gamma)
  ldfr_write("simultaneous", simultaneous["multiple"])

  p_values <- vapply(seq_along(hypotheses), function(j) {
    null <- ldfr_with_terms(model, hypotheses[[j]]$terms)
    at <- ldfr_fit(null, ldfr_parameters(sprintf("null_%d.csv", j)), fit$eta)
    sets <- hypotheses[[j]]$sets
    more <- hypotheses[[j]]$more
    if (!is.null(more)) sets[[1]] <- cbind(sets[[1]], more(null, at))
    ldfr_score_test(null, at, sets)
  }, 1)
  ldfr_write("tests", list(p_value = p_values))

  in_se <- function(name) 0.05 * ldfr_table_gap(tables[[name]], ldfr_expected(name))
  their_p <- ldfr_column(ldfr_expected("tests"), "p_value")
  both <- is.na(p_values) & is.na(their_p)
  gaps <- c(
    predictions = ldfr_gap(fitted$eta, pyldfr, about$unit),
    bands = 0.05 * ldfr_table_gap(bands, theirs, floor = 0.1 * about$unit),
    optimum = -min(0, neighbours$rise_down, neighbours$rise_up),
    vapply(names(Filter(NROW, tables)), in_se, 1),
    simultaneous = if (length(step1)) max(abs(simultaneous$level - 0.95)),
    tests = if (length(hypotheses)) ldfr_gap(p_values[!both], their_p[!both], 1)
  )
  remarks <- c(unlist(about$remarks), if (length(in_mgcv$held)) {
    paste0("mgcv was given R's own estimates of ", toString(in_mgcv$held),
           " as an offset, as they have too many columns for it.")
  })
  ldfr_verdict(gaps, unlist(about$tolerances)[names(gaps)], remarks)
}

# Stops if R disagrees with pyldfr.
ldfr_verdict <- function(difference, tolerance, remarks) {
  table <- data.frame(quantity = names(difference), difference, tolerance)
  utils::write.csv(table, "agreement.csv", row.names = FALSE)
  writeLines(as.character(remarks), "remarks.txt")
  message(paste(remarks, collapse = "\n"))
  print(table, digits = 2, row.names = FALSE)
  if (!isTRUE(all(difference <= tolerance))) {
    differing <- names(difference)[is.na(difference) | difference > tolerance]
    stop("R DISAGREES with pyldfr in: ", toString(differing), ".", call. = FALSE)
  }
  cat("R agrees with pyldfr in the steps that it repeated.\n")
}
