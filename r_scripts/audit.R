# An exported analysis: reading its folder, and comparing R's tables with pyldfr's.
#
# `about` is an environment with the stated model (pyldfr/about.R), the numbers that R is
# `given` (pyldfr/given.R), and what R has found so far.

ldfr_about <- function(folder) {
  about <- list2env(dget(file.path(folder, "pyldfr", "about.R")))
  about$folder <- folder
  about$options <- ldfr_plain_options()
  about$given <- dget(file.path(folder, "pyldfr", "given.R"))
  about$tolerances <- utils::read.csv(
    file.path(folder, about$home, "pyldfr/tolerances.csv")
  )
  about$findings <- data.frame(
    step = character(), backend = character(), quantity = character(),
    difference = numeric(), reason = character(), failed = logical()
  )
  about
}

# What R has found -----------------------------------------------------------------------

ldfr_record <- function(about, step, backend, quantity = "", difference = NA, reason = "",
                        failed = FALSE) {
  found <- data.frame(step, backend, quantity, difference, reason, failed)
  about$findings <- rbind(about$findings, found)
}

ldfr_tolerance <- function(about, quantity) {
  about$tolerances$tolerance[match(quantity, about$tolerances$quantity)]
}

# Returns whether all the named `differences` are within their tolerances.
ldfr_compare <- function(about, backend, differences) {
  steps <- about$tolerances$step[match(names(differences), about$tolerances$quantity)]
  differences[is.na(differences)] <- Inf
  ldfr_record(about, steps, backend, names(differences), unname(differences))
  all(differences <= ldfr_tolerance(about, names(differences)))
}

ldfr_skip <- function(about, step, backend, ...) {
  ldfr_record(about, step, backend, reason = paste0(..., "."))
}

ldfr_remark <- function(about, ...) about$remarks <- c(about$remarks, paste0(..., "."))

ldfr_handed <- function(about, ...) about$handed <- c(about$handed, paste0(...))

# An error fails one step, and the others go on.
ldfr_attempt <- function(about, step, backend, expression) {
  tryCatch(expression, error = function(condition) {
    reason <- paste0("R stopped in the ", step, ": ", conditionMessage(condition))
    ldfr_record(about, step, backend, reason = reason, failed = TRUE)
    NULL
  })
}

# The largest difference, in units. Another size, or a lone NA, is as different as can be.
ldfr_gap <- function(ours, theirs, unit = 1) {
  if (length(ours) != length(theirs) || any(is.na(c(ours)) != is.na(c(theirs)))) {
    return(Inf)
  }
  max(0, (abs(c(ours) - c(theirs)) / c(unit))[which(c(ours) != c(theirs))])
}

# Tables ---------------------------------------------------------------------------------

ldfr_expected <- function(about, name) {
  ldfr_read_text(file.path(about$folder, "pyldfr", paste0(name, ".csv")))
}

ldfr_expected_matrix <- function(about, name) {
  file <- file.path(about$folder, "pyldfr", paste0(name, ".csv"))
  unname(as.matrix(utils::read.csv(file, blank.lines.skip = FALSE)))
}

# The last column of a name, since the user's time may be called "se".
ldfr_place <- function(table, name) max(which(names(table) == name))

ldfr_column <- function(table, name) as.numeric(table[[ldfr_place(table, name)]])

# In standard errors, of which the smallest are taken to be a hundredth of the largest.
ldfr_table_gap <- function(ours, theirs, columns, se = ours$se) {
  unit <- se + 0.01 * max(0, se)
  max(vapply(columns, function(x) ldfr_gap(ours[[x]], ldfr_column(theirs, x), unit), 1))
}

ldfr_write_file <- function(about, name, table) {
  utils::write.csv(table, file.path(about$folder, name), row.names = FALSE)
  about$written <- c(about$written, name)
}

# pyldfr's labels with R's numbers. A number that R did not work out is left blank.
ldfr_write <- function(about, name, numbers, blank = c("se", "lower", "upper")) {
  table <- ldfr_expected(about, name)
  header <- names(table)
  for (column in intersect(c(names(numbers), blank), header)) {
    values <- numbers[[column]]
    table[[ldfr_place(table, column)]] <- rep_len(c(values, NA), nrow(table))
  }
  ldfr_write_file(about, paste0(name, ".csv"), stats::setNames(table, header))
}

ldfr_save <- function(about, fit, step1) {
  objects <- list(fit = fit, step1 = lapply(step1, "[[", "result"))
  saveRDS(objects, file.path(about$folder, "fit.rds"))
  data <- list.files(about$folder, "^(visits|curves_[0-9]+)[.]csv$")
  writeLines(c(
    paste("Exported by pyldfr", about$version), "", "MD5 checksums of the data:",
    paste(tools::md5sum(file.path(about$folder, data)), data), "",
    utils::capture.output(utils::sessionInfo())
  ), file.path(about$folder, "session.txt"))
  about$written <- c(about$written, "fit.rds", "session.txt")
}

# The whole audit ------------------------------------------------------------------------

# `fit` is a result of ldfr_search(). This stops if R disagrees with pyldfr, but only
# after it has written its files.
ldfr_audit <- function(about, fit, visits, step1, make_terms, hypotheses) {
  on.exit(options(about$options))
  ldfr_save(about, fit$object, step1)
  if (nzchar(Sys.getenv("PYLDFR_ONLY_FIT"))) {
    return(invisible(about))
  }
  set.seed(1, "Mersenne-Twister", "Inversion", "Rejection")
  found <- list(model = fit$model, fit = fit$at, errors = ldfr_errors(fit$model, fit$at))
  curves <- ldfr_at_rows(step1, fit$rows)
  about$n_subjects <- nlevels(visits[[about$subject]])
  about$n_units <- nlevels(ldfr_units(about, visits))
  ldfr_attempt(about, "regression", "R", ldfr_audit_regression(about, fit, found, curves))
  ldfr_attempt(about, "intervals", "R", {
    ldfr_audit_effects(about, found, curves, fit$rows)
    if (!is.null(about$bootstrap)) ldfr_audit_resamples(about, visits, make_terms)
  })
  ldfr_attempt(
    about, "tests", "R", ldfr_audit_tests(about, fit$model, hypotheses, fit$eta)
  )
  ldfr_verdict(about)
}

ldfr_verdict <- function(about) {
  findings <- about$findings
  findings$tolerance <- ldfr_tolerance(about, findings$quantity)
  ldfr_write_file(about, "agreement.csv", findings)
  handed <- paste(unique(unlist(about$handed)), collapse = "; ")
  if (!nzchar(handed)) handed <- "nothing but the data and the model"
  remarks <- c(
    unlist(about$remarks), paste0("R was handed these by pyldfr: ", handed, ".")
  )
  writeLines(remarks, file.path(about$folder, "remarks.txt"))
  # By these checksums, a later export knows that it may replace the files.
  file <- unique(c(about$written, "remarks.txt"))
  sums <- data.frame(file, md5 = tools::md5sum(file.path(about$folder, file)))
  utils::write.csv(sums, file.path(about$folder, "pyldfr/written.csv"), row.names = FALSE)

  skipped <- findings[nzchar(findings$reason), ]
  message(paste(collapse = "\n", c(
    remarks, sprintf("NOT repeated, in the %s: %s", skipped$step, skipped$reason)
  )))
  compared <- findings[!nzchar(findings$reason), ]
  shown <- c("step", "backend", "quantity", "difference", "tolerance")
  print(compared[shown], digits = 2, row.names = FALSE)
  differing <- unique(compared$quantity[compared$difference > compared$tolerance])
  if (length(differing)) {
    first <- about$tolerances[match(differing[1], about$tolerances$quantity), ]
    stop("R DISAGREES with pyldfr in: ", toString(differing), ". ", first$advice,
         call. = FALSE)
  }
  if (any(findings$failed)) stop("R FAILED in a step.", call. = FALSE)
  cat("R agrees with pyldfr in the steps that it repeated.\n")
  invisible(about)
}
