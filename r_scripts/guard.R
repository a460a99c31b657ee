# Calls from Python go through here. An R user has no need of this file.

# Returns function(name, arguments), which runs scripts[[name]] and hands back
# its value with its conditions as data. The session's seed, options and
# working directory are left as they were found.
ldfr_guard <- function(scripts) {
  function(name, arguments) {
    seed <- get0(".Random.seed", globalenv(), inherits = FALSE)
    before <- options()
    folder <- getwd()
    on.exit({
      options(before)
      if (!is.null(folder)) setwd(folder)
      if (!is.null(seed)) {
        list2env(list(.Random.seed = seed), globalenv())
      } else if (exists(".Random.seed", globalenv(), inherits = FALSE)) {
        rm(".Random.seed", envir = globalenv())
      }
      added <- setdiff(names(options()), names(before))
      options(stats::setNames(vector("list", length(added)), added))
    })
    scripts$ldfr_plain_options()

    outcome <- list(
      value = NULL, error = character(), warnings = character(),
      messages = character(), interrupted = FALSE
    )
    keep <- function(kind, condition) {
      outcome[[kind]] <<- c(outcome[[kind]], conditionMessage(condition))
    }
    tryCatch(
      withCallingHandlers(
        {
          # By name, so that the data are not deparsed into the call.
          call <- as.call(c(as.name(name), sapply(names(arguments), as.name)))
          value <- eval(call, arguments, scripts)
          outcome["value"] <- list(value)
        },
        warning = function(condition) {
          keep("warnings", condition)
          invokeRestart("muffleWarning")
        },
        message = function(condition) {
          keep("messages", condition)
          invokeRestart("muffleMessage")
        }
      ),
      error = function(condition) keep("error", condition),
      interrupt = function(condition) outcome$interrupted <<- TRUE
    )
    outcome
  }
}

# Stops if a package is installed but cannot be loaded.
ldfr_load <- function(package) {
  suppressMessages(loadNamespace(package))
  NULL
}
