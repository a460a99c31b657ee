# The searches of mgcv and lme4 within step 1: recorded, and restarted where they stop
# too soon. fpca.R sources this file.

# The result of run(gam), where gam is mgcv's. Its `smooths` have a row for each
# call of gam: the degrees of freedom, and the GCV score.
ldfr_recording <- function(run, freedom = NULL, balance = 1) {
  smooths <- NULL
  restarted <- FALSE
  result <- run(function(formula, weights = NULL) {
    call <- match.call()
    call[[1]] <- mgcv::gam
    fit <- if (is.null(freedom)) {
      ldfr_gcv(call, parent.frame())
    } else {
      call$fit <- FALSE
      ldfr_with_freedom(eval.parent(call), freedom[NROW(smooths) + 1], balance)
    }
    smooths <<- rbind(smooths, unname(c(sum(fit$edf), fit$gcv.ubre)))
    restarted <<- restarted || ldfr_was_restarted(fit)
    fit
  })
  result$smooths <- smooths
  structure(result, restarted = restarted)
}

ldfr_was_restarted <- function(fit) isTRUE(attr(fit, "restarted"))

# A call of gam. Its search ends when the score falls by less than a share of
# 1 + score, which is too soon for curves in small units. Such a search is run
# again to the same share of the score itself, and the first result stands
# unless the second is both better and another fit.
ldfr_gcv <- function(call, frame) {
  fit <- eval(call, frame)
  if (!(fit$gcv.ubre > 0 && fit$gcv.ubre < 1)) {
    return(fit)
  }
  call$control <- list(mgcv.tol = fit$control$mgcv.tol * fit$gcv.ubre)
  again <- eval(call, frame)
  moved <- max(abs(again$fitted.values - fit$fitted.values)) > 1e-4 * stats::sd(fit$y)
  if (moved && again$gcv.ubre < fit$gcv.ubre) structure(again, restarted = TRUE) else fit
}

# The fit of a gam's setup that has given degrees of freedom.
ldfr_with_freedom <- function(setup, freedom, balance) {
  sp <- c(balance, 1)[seq(to = 2, length.out = length(setup$S))]
  at <- function(log_sp) mgcv::gam(G = setup, sp = sp * exp(log_sp))
  excess <- function(log_sp) sum(at(log_sp)$edf) - freedom
  ends <- c(-25, 25) - mean(log(sp))
  if (excess(ends[1]) < 0 || excess(ends[2]) > 0) {
    return(at(ends[1 + (excess(ends[2]) > 0)]))
  }
  at(stats::uniroot(excess, ends, tol = 1e-6)$root)
}

# lme4::lmer for random lines. Its search can stick where a variance is zero.
# So it is begun again from large and small variances with correlations of
# either sign, and the first result stands unless another is better.
ldfr_lmer <- function(formula, data, ...) {
  search <- function(start, ...) {
    warned <- list()
    control <- lme4::lmerControl(..., check.nobs.vs.nRE = "ignore")
    fit <- withCallingHandlers(
      lme4::lmer(formula, data, start = start, control = control),
      warning = function(condition) {
        warned <<- c(warned, list(condition))
        invokeRestart("muffleWarning")
      }
    )
    list(fit = fit, warned = warned)
  }
  starts <- list(c(1, 0, 1), c(1, -1, 1), c(0.1, 0.5, 0.1), c(0.1, -0.5, 0.1))
  searches <- c(list(search(NULL)), lapply(starts, search,
    optimizer = "bobyqa", optCtrl = list(rhoend = 1e-9), calc.derivs = FALSE
  ))
  criteria <- vapply(searches, function(search) lme4::REMLcrit(search$fit), 1)
  reached <- criteria < min(criteria) + 1e-5
  quiet <- vapply(searches, function(search) length(search$warned) == 0, TRUE)
  best <- searches[[if (reached[1]) 1 else which.min(criteria)]]
  # A search's warning is a false alarm if another reached the optimum without one.
  if (!any(quiet & reached)) lapply(best$warned, warning)
  structure(best$fit, restarted = !reached[1])
}
