# What an exported analysis checks of the adaptive method: its dynamics, and the tests.
# Needs audit.R, step_one.R and adaptive_inference.R.

# R does not search for the low-rank dynamics. It takes one step of EM from pyldfr's, in
# the directions that bear no penalty: the noise, a line in the mean, and a constant in
# each loading. At a maximum of the likelihood, that step moves nothing.
ldfr_audit_low_rank <- function(about, curve, step, raw, n_principal) {
  seen <- curve$has_curve
  t <- curve$t[seen]
  subject <- factor(curve$subject[seen])
  x <- raw[seen, , drop = FALSE] %*% step$rotation
  moves <- vapply(seq_len(n_principal), function(k) {
    process <- step$processes[[k]]
    process$unknown <- NULL
    law <- ldfr_factors(process, x[, k], subject, t)
    loadings <- ldfr_spline(process$loadings, t)
    z <- law$means[as.integer(subject), , drop = FALSE]
    residuals <- x[, k] - c(ldfr_spline(process$mean, t)) - rowSums(loadings * z)
    columns <- cbind(1, t, z)
    gram <- crossprod(columns)
    score <- c(crossprod(columns, residuals))
    squares <- sum(residuals^2)
    of_z <- 2 + seq_len(ncol(z))
    each <- split(seq_along(t), subject)
    for (i in seq_along(law$covariances)) {
      own <- loadings[each[[i]], , drop = FALSE]
      spread <- own %*% law$covariances[[i]]
      gram[of_z, of_z] <- gram[of_z, of_z] + nrow(own) * law$covariances[[i]]
      score[of_z] <- score[of_z] - colSums(spread)
      squares <- squares + sum(spread * own)
    }
    gain <- sum(score * solve(gram + diag(1e-9, nrow(gram)), score))
    moved <- c(sqrt(gain / length(t)), sqrt(squares / length(t)) - sqrt(process$noise))
    max(abs(moved)) / stats::sd(x[, k])
  }, 1)
  ldfr_compare(about, "R", c("optimum of the dynamics" = max(moves)))
  ldfr_remark(
    about, "R did not search for the ranks or the smoothness of the dynamics of ",
    curve$name, ". It checked pyldfr's by a step of EM, and found the trajectories again"
  )
  NULL
}

ldfr_audit_tests <- function(about, model, hypotheses, eta) {
  if (!is.null(about$tested_in)) {
    return(ldfr_audit_other_model(about))
  }
  if (length(why <- c(about$unstated, about$untested))) {
    ldfr_write(about, "tests", list(), "p_value")
    return(ldfr_skip(about, "tests", "R", why[1]))
  }
  variances <- ldfr_parameters(about$given$parameters)$value
  p_values <- vapply(seq_along(hypotheses), function(j) {
    null <- ldfr_with_terms(model, hypotheses[[j]]$terms)
    at <- ldfr_fit(null, variances, eta)
    sets <- hypotheses[[j]]$sets
    more <- hypotheses[[j]]$more
    if (!is.null(more)) sets[[1]] <- cbind(sets[[1]], more(null, at))
    ldfr_score_test(null, at, sets)
  }, 1)
  # On this scale, the chance error of the draws is the same for all p-values.
  angle <- function(p) asin(sqrt(p))
  theirs <- ldfr_column(ldfr_expected(about, "tests"), "p_value")
  ldfr_compare(about, "R", c("p-values" = ldfr_gap(angle(p_values), angle(theirs))))
  about$p_values <- p_values
  if (!nzchar(about$home)) ldfr_write(about, "tests", list(p_value = p_values))
  invisible(about)
}

# A published fit quotes the tests of the adaptive model, which has its own script.
ldfr_audit_other_model <- function(about) {
  script <- file.path(about$folder, about$tested_in, "tests.R")
  other <- source(script, local = new.env(parent = environment(ldfr_audit)))$value
  findings <- other$findings
  findings$step[] <- "tests"
  about$findings <- rbind(about$findings, findings)
  about$remarks <- c(about$remarks, sprintf("For the tests: %s", unlist(other$remarks)))
  ldfr_handed(about, "for the tests, of the adaptive model: ",
              toString(unique(unlist(other$handed))))
  ldfr_write(about, "tests", list(p_value = other$p_values), "p_value")
}
