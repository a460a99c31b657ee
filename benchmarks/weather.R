# The peers of weather.py. Usage: Rscript weather.R FOLDER. Prints a CSV table.
suppressMessages({
  library(mgcv)
  library(dlnm)
})
read <- function(name) read.csv(file.path(commandArgs(trailingOnly = TRUE)[1], name))
curves <- function(table) as.matrix(table[startsWith(names(table), "temp_")])
along <- function(x, n) matrix(x, n, length(x), byrow = TRUE)
error <- function(fit, data, y) c(sqrt(mean((predict(fit, data) - y)^2)), NA, NA)
some <- function(data, rows) lapply(data, function(x) if (is.matrix(x)) x[rows, ] else x[rows])
found <- list()

days <- read("victoria.csv")
date <- as.Date(days$date)
data <- list(y = days$demand, type = factor(days$daytype), W = curves(days), S = along(0:23, nrow(days)))
data$day <- as.numeric(format(date, "%j"))
data$D <- matrix(data$day, nrow(days), 24)
past <- date < "2014-01-01"
fit <- gam(y ~ type + s(day, bs = "cc", k = 20) + te(S, D, by = W, bs = c("cr", "cc"), k = c(8, 8)),
  data = some(data, past), knots = list(day = c(0.5, 366.5), D = c(0.5, 366.5)), method = "REML"
)
found[["Victoria, error in 2014: mgcv"]] <- error(fit, some(data, !past), data$y[!past])

# The day's mean temperature, by itself and then beside those of the three days before.
temp <- rowMeans(data$W)
bends <- list(fun = "ns", knots = quantile(temp, c(0.1, 0.5, 0.75, 0.9)))
for (lag in c(0, 3)) {
  basis <- crossbasis(temp, lag, bends, list(fun = "integer"))
  fit <- lm(data$y ~ basis + data$type + splines::ns(date, 21))
  at <- crosspred(basis, fit, at = 30, cen = 16)
  name <- paste("Victoria, 30 degrees against 16: dlnm,", if (lag) "the day itself among lags 0 to 3" else "no lags")
  found[[name]] <- c(at$matfit[1], at$matlow[1], at$mathigh[1])
}

years <- read("chaffinch.csv")
data <- list(y = years$laying, year = years$year, W = scale(curves(years), scale = FALSE), S = along(0:364, nrow(years)))
formula <- y ~ year + s(S, by = W, k = 12)
fit <- gam(formula, data = data, method = "REML")
window <- colSums(PredictMat(fit$smooth[[1]], data.frame(S = 0:46, W = 1)))
se <- sqrt(c(window %*% fit$Vp[-(1:2), -(1:2)] %*% window))
found[["chaffinch, a degree at lags 0 to 46: mgcv"]] <- sum(window * coef(fit)[-(1:2)]) + c(0, -1.96, 1.96) * se
past <- seq_len(nrow(years) - 12)
fit <- gam(formula, data = some(data, past), method = "REML")
found[["chaffinch, error in the last 12 years: mgcv"]] <- error(fit, some(data, -past), data$y[-past])

write.csv(structure(do.call(rbind, found), dimnames = list(names(found), c("value", "lower", "upper"))))
