# What an exported fit.R needs to get from its files to a model's terms.
# `about` is the list in the export's pyldfr/about.R. Needs fpca.R and design.R.

ldfr_read_text <- function(file) {
  utils::read.csv(file,
    colClasses = "character", check.names = FALSE, na.strings = character()
  )
}

# Turns numbered levels into factors with the labels of the key.
ldfr_label <- function(visits, file) {
  key <- ldfr_read_text(file)
  key <- key[nzchar(key$code), ]
  for (own in split(key, key$column)) {
    # nlme joins the labels of nested groups with a slash.
    labels <- make.unique(gsub("/", "_", own$label, fixed = TRUE, useBytes = TRUE))
    visits[[own$column[1]]] <- factor(visits[[own$column[1]]], own$code, labels)
  }
  visits
}

ldfr_dummies <- function(level) {
  outer(as.integer(level), seq_len(nlevels(level)), "==") + 0
}

# Step 1 for the curves `name`, as a list of `eigenfunctions`, `trajectories`, refund's
# own `result`, and what was `said` of it.
#
# `lfda` is a result of refund::fpca.lfda. It stands if it has pyldfr's trajectories.
# Its searches can stop short, and so ldfr_fpca(), which restarts them, is the second
# try. Where refund cannot run, the scores are pyldfr's.
ldfr_step_one <- function(visits, name, about, lfda = NULL, sample = about$fit) {
  curve <- about$curves[[name]]
  subject <- as.integer(visits[[about$subject]])
  time <- visits[[about$time]]
  given <- ldfr_given_step(curve, sample$folder)
  said <- function(...) paste0("Step 1 for ", curve$file, ": ", ..., ".")
  limit <- curve$limit
  if (is.null(limit) && !ldfr_quietly(requireNamespace("refund", quietly = TRUE))) {
    limit <- "refund is not installed"
  }
  if (!is.null(limit)) {
    given$said <- said("NOT repeated. ", limit, ": starting from the exported scores")
    return(given)
  }
  if (inherits(lfda, "lfpca")) {
    step <- list(
      eigenfunctions = lfda$mFPCA.efunctions, trajectories = ldfr_trajectories(lfda),
      position = given$position, result = lfda, said = said("repeated by refund")
    )
    if (ldfr_score_gap(ldfr_scores_at(step, subject, time), given$scores[[1]]) < 1e-3) {
      return(step)
    }
  }
  seen <- stats::complete.cases(visits[[name]])
  data <- list(unname(visits[[name]][seen, ]), subject[seen], time[seen])
  step <- ldfr_quietly(do.call(ldfr_fpca, c(data, sample$step_one[[name]])))
  again <- if (!is.null(lfda)) ", as the plain call of fpca.lfda failed or led elsewhere"
  c(step, list(
    position = given$position, result = attr(step, "refund"),
    said = said("repeated by ", ldfr_credit(step), again)
  ))
}

ldfr_given_step <- function(curve, folder) {
  read <- function(what) {
    file <- file.path(folder, paste0(sub("curves", what, curve$file), ".csv"))
    unname(as.matrix(utils::read.csv(file)))
  }
  functions <- read("eigenfunctions")
  scores <- read("scores")
  lag <- rep(seq_along(curve$lags), each = ncol(functions) - 1)
  list(
    position = functions[, 1], eigenfunctions = functions[, -1, drop = FALSE],
    scores = lapply(unique(lag), function(j) scores[, lag == j, drop = FALSE]),
    lags = curve$lags
  )
}

# In each score's SD, and whatever the signs of the eigenfunctions.
ldfr_score_gap <- function(ours, theirs) {
  if (ncol(ours) != ncol(theirs)) {
    return(Inf)
  }
  turned <- t(ours) * sign(colSums(ours * theirs))
  spread <- apply(theirs, 2, stats::sd)
  max(abs(turned - t(theirs)) / (spread + 1e-3 * max(spread)))
}

# The visits' scores on their subjects' trajectories, `lag` earlier.
ldfr_scores <- function(step, subject, time, components, lag = 0) {
  scores <- if (is.null(step$trajectories)) {
    step$scores[[which.min(abs(step$lags - lag))]]
  } else {
    ldfr_scores_at(step, as.integer(subject), time - lag)
  }
  scores[, components, drop = FALSE]
}

# Takes out of the matrices in `d` each fixed column that earlier ones already give.
# The columns that stay are named by their old places.
ldfr_drop_aliased <- function(d, formula, used) {
  columns <- stats::model.matrix(formula, droplevels(d[used, ]))
  found <- qr(columns, tol = 3e-5)
  kept <- seq_len(ncol(columns)) %in% found$pivot[seq_len(found$rank)]
  term <- ldfr_term_of(formula, attr(columns, "assign"))
  for (name in names(Filter(is.matrix, d[intersect(term, names(d))]))) {
    colnames(d[[name]]) <- seq_len(ncol(d[[name]]))
    d[[name]] <- d[[name]][, kept[term == name], drop = FALSE]
  }
  d
}

ldfr_term_of <- function(formula, assign) {
  c("(Intercept)", attr(stats::terms(formula), "term.labels"))[assign + 1]
}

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

# scat's weights multiply the likelihood. Scaling the rows of a gam's setup makes
# them precisions.
ldfr_as_precisions <- function(setup) {
  for (part in c("X", "y", "offset")) setup[[part]] <- setup[[part]] * sqrt(setup$w)
  setup$w[] <- 1
  setup
}
