# The peer of speed.py: refund::fpca.lfda, then lme or bam, called directly.
# Usage: Rscript direct.R FILE N_ROWS N_POINTS FAMILY REPEATS
# Prints the best time in seconds, and the peak memory in bytes.

arguments <- commandArgs(trailingOnly = TRUE)
n <- as.integer(arguments[2])
width <- as.integer(arguments[3]) + 3
table <- matrix(readBin(arguments[1], "double", n * width), n, byrow = TRUE)
id <- table[, 1]
time <- table[, 2]
y <- table[, 3]
curves <- table[, -(1:3)]
rm(table)
invisible(lapply(c("refund", "nlme", "mgcv"), loadNamespace))

fit <- function() {
  fpca <- refund::fpca.lfda(curves, id, sequence(tabulate(id)),
    obsT = time, fbps.knots = 35, LongiModel.method = "fpca.sc"
  )
  cell <- round(time * 40) + 1
  xi <- t(mapply(function(i, j) fpca$sFPCA.xiHat.bySubj[[i]][j, ], id, cell))
  bends <- pmax(outer(time, 1:15 / 16, "-"), 0)
  x <- cbind(1, time, xi, xi * time)
  standard <- function(z) {
    z <- qr.resid(qr(x), z)
    z / sqrt(sum(z^2) / n)
  }
  data <- data.frame(y = y, all = 1, id = factor(id))
  data$x <- x
  data$z0 <- standard(bends)
  data$z1 <- standard(do.call(cbind, lapply(seq_len(ncol(xi)), function(k) {
    xi[, k] * bends
  })))
  if (arguments[4] == "gaussian") {
    blocks <- nlme::pdBlocked(list(nlme::pdIdent(~ z0 - 1), nlme::pdIdent(~ z1 - 1)))
    nlme::lme(y ~ x - 1, data, list(all = blocks, id = ~1),
      control = nlme::lmeControl(niterEM = 0, apVar = FALSE, returnObject = TRUE)
    )
  } else {
    mgcv::bam(y ~ x - 1 + z0 + z1 + s(id, bs = "re"), binomial, data,
      paraPen = list(z0 = list(diag(15)), z1 = list(diag(ncol(data$z1))))
    )
  }
}

seconds <- replicate(as.integer(arguments[5]), system.time(fit())[["elapsed"]])
status <- readLines("/proc/self/status")
peak <- 1024 * as.numeric(gsub("[^0-9]", "", status[startsWith(status, "VmHWM")]))
cat(min(seconds), peak, "\n")
