# The peer of analysis.py: mgcv's tensor model and its tests.
# Usage: Rscript analysis.R FILE FAMILY. Prints the better processor time of two runs.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
visits <- read.csv(arguments[1])
W <- as.matrix(visits[startsWith(names(visits), "w_")])
data <- list(y = visits$y, t = visits$time, id = factor(visits$id), W = W)
data$S <- matrix(seq_len(ncol(W)), nrow(W), ncol(W), byrow = TRUE)
data$T <- matrix(data$t, nrow(W), ncol(W))
n_times <- length(unique(data$t))
formula <- y ~ s(t, k = min(10, n_times)) + te(S, T, by = W, k = c(min(10, ncol(W)), 6))
if (nlevels(data$id) > 1) formula <- update(formula, . ~ . + s(id, bs = "re"))

analyse <- function() {
  family <- if (arguments[2] == "negative_binomial") nb() else arguments[2]
  summary(bam(formula, family = family, data = data), re.test = FALSE)
}
seconds <- replicate(2, sum(system.time(suppressWarnings(analyse()))[1:2]))
cat(min(seconds), "\n")
