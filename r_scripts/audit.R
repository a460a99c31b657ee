# Writes an exported fit's files from R's numbers, and compares those with pyldfr's,
# which are in the folder pyldfr. Needs terms.R and estimates.R.

# fit_model(d, start) from R's own start. If that leads elsewhere than pyldfr's fit, R
# starts again from pyldfr's variances. The result's attribute "start" says which it was.
ldfr_search <- function(fit_model, d, about) {
  run <- function(start) ldfr_watch(fit_model(d, start))$model
  why <- "as it needs a start for this model"
  if (about$starts_alone) {
    fit <- try(suppressWarnings(run(NULL)), silent = TRUE)
    gap <- try(max(ldfr_fit_gaps(ldfr_estimates(fit, d, about), d, about)), silent = TRUE)
    if (is.numeric(gap) && gap <= 0.05) {
      return(structure(fit, start = "its own start"))
    }
    why <- paste("as its own start", if (is.numeric(gap)) "led elsewhere" else "failed")
  }
  structure(run(about$fit$start), start = paste0("pyldfr's variances, ", why))
}

ldfr_expected <- function(name, folder = "pyldfr") {
  ldfr_read_text(file.path(folder, paste0(name, ".csv")))
}

# The last column of a name, since the user's time may be called "se".
ldfr_place <- function(table, name) max(which(names(table) == name))

ldfr_column <- function(table, name) as.numeric(table[[ldfr_place(table, name)]])

# The largest difference, as a share of what is allowed.
ldfr_gap <- function(ours, theirs, allowed) {
  if (length(ours) != length(theirs)) {
    return(Inf)
  }
  gap <- max(0, (abs(ours - theirs) / allowed)[ours != theirs])
  if (is.na(gap)) Inf else gap
}

# Estimates and limits may differ by a twentieth of a standard error.
ldfr_table_gap <- function(ours, theirs, columns = c("estimate", "lower", "upper"),
                           floor = 0.01 * max(0, ours$se)) {
  max(vapply(columns, function(name) {
    ldfr_gap(ours[[name]], ldfr_column(theirs, name), 0.05 * (ours$se + floor))
  }, 1))
}

# On the link scale. A subject without any curve adds the variance of its scores.
ldfr_bands <- function(found, theirs) {
  more <- ldfr_column(theirs, "score_variance")
  ldfr_limits(found$eta, sqrt(pmax(found$variance + found$noise + more, 0)))
}

ldfr_fit_gaps <- function(found, d, about) {
  bands <- ldfr_expected("bands")
  variances <- ldfr_column(ldfr_expected("variances"), "variance")
  c(
    "linear predictor" = ldfr_gap(found$eta, d$pyldfr, 0.01 * about$unit),
    "prediction bands" = ldfr_table_gap(
      ldfr_bands(found, bands), bands,
      floor = 0.1 * about$unit
    ),
    # A variance near zero has no relative precision.
    variances = ldfr_gap(
      found$variances, variances, 0.05 * variances + 0.005 * about$unit^2
    )
  )
}

# pyldfr's labels, with R's numbers in place of all of pyldfr's.
ldfr_write <- function(name, numbers) {
  table <- ldfr_expected(name)
  header <- names(table)
  for (column in names(numbers)) table[[ldfr_place(table, column)]] <- numbers[[column]]
  names(table) <- header
  utils::write.csv(table, paste0(name, ".csv"), row.names = FALSE)
}

ldfr_save <- function(fit, step1, version) {
  saveRDS(list(fit = fit, step1 = step1), "fit.rds")
  sums <- tools::md5sum(list.files(".", "^(visits|design|spread|curves_[0-9]+)[.]csv$"))
  writeLines(c(
    paste("Exported by pyldfr", version), "", "MD5 checksums of the data:",
    paste(sums, names(sums)), "", utils::capture.output(utils::sessionInfo())
  ), "session.txt")
}

# Both steps for one of the bootstrap's resamples, and the gap in its effects.
ldfr_resample <- function(sample, visits, used, add_terms, fit_model, about) {
  drawn <- utils::read.csv(file.path(sample$folder, "rows.csv"))
  visits <- visits[drawn$row, ]
  visits[[about$subject]] <- factor(drawn$subject)
  if (!is.null(about$group)) visits[[about$group]] <- factor(drawn$group)
  step1 <- lapply(stats::setNames(nm = names(about$curves)), function(name) {
    ldfr_step_one(visits, name, about, sample = sample)
  })
  used <- used[drawn$row]
  d <- add_terms(visits, step1, used, sample$components)
  found <- ldfr_estimates(ldfr_watch(fit_model(d, sample$start))$model, d, about)
  effect <- ldfr_curve_table("effect", found, d, step1, sample$components, about)
  ldfr_table_gap(effect, ldfr_expected("effect", sample$folder), "estimate")
}

# Stops if R disagrees with pyldfr, but only after it has written the files.
ldfr_audit <- function(fit, step1, visits, used, add_terms, fit_model, about) {
  d <- add_terms(visits, step1, used)
  found <- ldfr_estimates(fit, d, about)
  ldfr_save(fit, lapply(step1, "[[", "result"), about$version)
  tables <- list(coefficients = ldfr_coefficients(found, about))
  for (what in c("effect", "gamma")) {
    tables[[what]] <- ldfr_curve_table(what, found, d, step1, about$fit$components, about)
  }
  for (name in names(tables)) ldfr_write(name, tables[[name]])
  ldfr_write("variances", list(variance = found$variances))
  ldfr_write("tests", list())
  bands <- ldfr_bands(found, ldfr_expected("bands"))[c("estimate", "lower", "upper")]
  inverse <- if (inherits(fit, "gam")) fit$family$linkinv else identity
  results <- data.frame(
    row = which(used), linear_predictor = found$eta, pyldfr = d$pyldfr,
    stats::setNames(lapply(bands, inverse), c("mean", "lower", "upper"))
  )
  utils::write.csv(results, "results.csv", row.names = FALSE)

  gaps <- ldfr_fit_gaps(found, d, about)
  for (name in names(Filter(nrow, tables))) {
    gaps[name] <- ldfr_table_gap(tables[[name]], ldfr_expected(name))
  }
  skipped <- if (any(gaps > 1)) "the fit itself differs" else about$no_resamples
  bootstrap <- paste0("NOT repeated, as ", skipped, ".")
  for (sample in if (is.null(skipped)) about$resamples) {
    bootstrap <- paste(
      length(about$resamples), "resamples repeated, with step 2 from pyldfr's variances.",
      "The others are NOT."
    )
    gaps[basename(sample$folder)] <- ldfr_resample(
      sample, visits, used, add_terms, fit_model, about
    )
  }
  engine <- if (inherits(fit, "gam")) "mgcv" else "nlme"
  message(paste(collapse = "\n", c(
    unlist(lapply(step1, "[[", "said")),
    paste0("Step 2: repeated by ", engine, ", from ", attr(fit, "start"), "."),
    unlist(about$remarks), paste("Bootstrap:", bootstrap),
    "The limits in effect.csv and gamma.csv take step 1 as known.",
    "Tests: NOT repeated. The coefficients' degrees of freedom are pyldfr's."
  )))
  cat("The largest differences from pyldfr, as shares of what is allowed:\n")
  cat(sprintf("  %-17s %.3f\n", names(gaps), gaps), sep = "")
  if (any(gaps > 1)) {
    stop(
      "R DISAGREES with pyldfr in: ", toString(names(gaps)[gaps > 1]),
      ". pyldfr.verify() compares each step.",
      call. = FALSE
    )
  }
  cat("R agrees with pyldfr in the steps that it repeated.\n")
}
