# Cluster-robust intervals, and the tests. Needs adaptive_fit.R.
# docs/inference.md has the formulas, and the letters here are its own.

# Clusters -------------------------------------------------------------------------------

# `sources` are the independent errors that lie within clusters: each has its term
# and its cluster. The residuals count for the share `trust`, and the model for the rest.
ldfr_clustering <- function(terms, cluster, score, weight, freedom, even) {
  sources <- lapply(terms, function(term) {
    of_level <- cluster[match(seq_len(max(term$level)), term$level)]
    list(term = term, cluster = rep(of_level, ncol(term$loadings)))
  })
  list(
    sources = sources, cluster = cluster, score = score, weight = weight,
    freedom = max(freedom, 1), trust = max(freedom, 0)^2 / (freedom^2 + even^2)
  )
}

ldfr_clusterings <- function(model, fit, gls) {
  kind <- vapply(fit$random, "[[", "", "kind")
  found <- lapply(model$time_blocks, function(name) {
    time <- if (nzchar(name)) model$terms[[name]]$level else as.integer(factor(model$t))
    n <- min(floor(3 * sqrt(max(time))), max(time))
    within <- fit$random[kind %in% c("serial", "visit") | names(kind) == name]
    score <- fit$score * sqrt(n / max(n - 1, 1))
    ldfr_clustering(within, ((time - 1) * n) %/% max(time), score, gls$weight, n - 3, 20)
  })
  if (max(model$subject) == 1) {
    return(found)
  }
  # Bell and McCaffrey's (I - H)^(-1/2) r, as six terms of its series. Within a cluster,
  # H is Q Q' V.
  own <- fit$random[kind != "shared"]
  cluster <- (model$subject - 1) %% 150 + 1
  score <- term <- fit$score
  for (k in 1:5) {
    errors <- ldfr_covariance_times(own, term) + term / gls$weight
    sums <- rowsum(gls$q * errors, cluster)[cluster, , drop = FALSE]
    term <- rowSums(gls$q * sums) * (1 - 1 / (2 * k))
    score <- score + term
  }
  freedom <- max(model$subject) - 2
  c(found, list(ldfr_clustering(own, cluster, score, gls$weight, freedom, 2.5)))
}

# A statistic g'z has the model's `covariance`. This splits it into each cluster's part,
# as its residuals show it, and a `normal` rest.
ldfr_split <- function(g, covariance, clustering) {
  parts <- g * clustering$score / clustering$weight
  cluster <- clustering$cluster
  inside <- crossprod(g / sqrt(clustering$weight))
  for (source in clustering$sources) {
    loadings <- ldfr_on_innovations(source$term, g)
    innovations <- c(ldfr_on_innovations(source$term, clustering$score))
    parts <- rbind(parts, loadings * innovations)
    cluster <- c(cluster, source$cluster)
    inside <- inside + crossprod(loadings)
  }
  list(
    parts = sqrt(clustering$trust) * rowsum(parts, cluster),
    normal = covariance - clustering$trust * inside
  )
}

# Intervals ------------------------------------------------------------------------------

# Of the columns C, as ldfr_fit() scales them.
ldfr_coefficients <- function(model, fit) {
  gls <- fit$gls()
  c(crossprod(gls$g, fit$eta - model$offset + fit$score / gls$weight))
}

# The coefficients, and each part of their mean squared error.
ldfr_errors <- function(model, fit) {
  gls <- fit$gls()
  s <- gls$covariance
  estimate <- ldfr_coefficients(model, fit)
  clusterings <- ldfr_clusterings(model, fit, gls)
  sandwiches <- lapply(clusterings, function(clustering) {
    with(ldfr_split(gls$g, s, clustering), crossprod(parts) + normal)
  })

  p <- gls$inverse$diagonal - rowSums(gls$q^2)
  variances <- 1 / gls$weight - p / gls$weight^2
  skew <- crossprod(gls$g, variances * fit$law$l(fit$eta, 3) / gls$weight) / 2
  shrinkage <- s %*% (fit$penalised * estimate)

  # The parts of S that each shared term gives, and the subjects.
  explained <- function(terms, n) {
    each <- lapply(terms, function(term) crossprod(ldfr_on_innovations(term, gls$g)))
    list(covariance = Reduce("+", each, 0 * s), freedom = max(n - 1, 1))
  }
  kind <- vapply(fit$random, "[[", "", "kind")
  components <- lapply(fit$random[kind == "shared"], function(term) {
    explained(list(term), max(term$level))
  })
  subjects <- explained(fit$random[kind == "subject"], max(model$subject))
  list(
    estimate = estimate, covariance = s, sandwiches = sandwiches, p = p, gls = gls,
    weight = gls$weight, components = c(components, list(subjects)),
    smoothing = ldfr_smoothing(model, fit, s, estimate) + tcrossprod(skew + shrinkage),
    of_clusters = max(vapply(clusterings, function(one) one$trust^2 / one$freedom, 1))
  )
}

# The covariance that is due to estimating the penalised terms' variances and lengths.
ldfr_smoothing <- function(model, fit, s, estimate, h = 1e-3) {
  penalised <- Filter(function(term) length(term$prior), ldfr_dense(model))
  names <- c(names(penalised), ldfr_lengths(model))
  if (length(names) == 0) {
    return(0 * s)
  }
  moved <- function(f, name, by) f(model, replace(fit$v, name, fit$v[[name]] * exp(by)))
  slopes <- vapply(names, function(name) {
    ratio <- moved(ldfr_prior_variances, name, h) / moved(ldfr_prior_variances, name, -h)
    ifelse(fit$penalised, log(ratio) / (2 * h), 0)
  }, estimate)
  curvature <- vapply(names, function(name) {
    sum(c(1, -2, 1) * vapply(c(-h, 0, h), moved, 1, f = ldfr_penalty, name = name)) / h^2
  }, 1)
  learnt <- diag(nrow(s)) - s
  information <- crossprod(slopes, learnt^2 %*% slopes) + diag(curvature, length(names))
  moves <- s %*% (slopes * estimate)
  moves %*% solve(information / 2, t(moves))
}

# For the linear functions `functions %*% contrasts` of the coefficients.
ldfr_interval <- function(errors, contrasts, functions = diag(nrow(contrasts)),
                          further = 0) {
  variance <- function(covariance) {
    inner <- contrasts %*% tcrossprod(covariance, contrasts)
    pmax(rowSums(functions %*% inner * functions), 0)
  }
  robust <- do.call(pmax, lapply(errors$sandwiches, variance))
  whole <- variance(errors$covariance) + 1e-300
  of_model <- Reduce("+", lapply(errors$components, function(part) {
    (variance(part$covariance) / whole)^2 / part$freedom
  }))
  freedom <- 1 / pmax(of_model, errors$of_clusters)
  estimate <- c(functions %*% (contrasts %*% errors$estimate))
  se <- sqrt(robust + variance(errors$smoothing) + further)
  cbind(ldfr_limits(estimate, se, freedom), freedom)
}

# Draws of the largest |error / se| over a surface, from a multivariate t. `contrasts`
# has one matrix for each time, and `root` is that of the coefficients' covariance.
ldfr_largest_error <- function(root, contrasts, functions, freedom, n_draws = 4000) {
  draws <- root %*% matrix(stats::rnorm(ncol(root) * n_draws), ncol(root))
  largest <- Reduce(pmax, lapply(contrasts, function(at_time) {
    se <- sqrt(rowSums((functions %*% (at_time %*% root))^2))
    sizes <- abs(crossprod(at_time %*% draws, t(functions / pmax(se, 1e-300))))
    sizes[cbind(seq_len(n_draws), max.col(sizes))]
  }))
  largest * sqrt(freedom / stats::rchisq(n_draws, freedom))
}

ldfr_normal_root <- function(covariance) {
  axes <- eigen(covariance, symmetric = TRUE)
  sweep(axes$vectors, 2, sqrt(pmax(axes$values, 0)), "*")
}

# Tests ----------------------------------------------------------------------------------

# The sign-flipping score test of a null model's `fit`, against any of some sets of
# columns.
ldfr_score_test <- function(model, fit, sets, n_draws = 20000) {
  gls <- fit$gls()
  if (length(unlist(sets)) == 0) {
    return(NA)
  }
  least <- 1e-9 * sum(gls$weight * do.call(cbind, sets)^2)
  spread <- mean((fit$eta - mean(fit$eta))^2) + 1 / mean(gls$weight)
  tested <- portions <- NULL
  weights <- matrix(0, 0, 0)
  for (columns in Filter(ncol, sets)) {
    axes <- eigen(crossprod(columns, gls$p(columns)), symmetric = TRUE)
    if (axes$values[1] <= least) next
    d <- axes$values[axes$values > 1e-9 * axes$values[1]]
    directions <- sweep(axes$vectors[, seq_along(d), drop = FALSE], 2, sqrt(d), "/")
    tested <- cbind(tested, columns %*% directions)
    # A statistic for each of three ridges, and its portion of the level.
    ridges <- d[1] / c(1e-3, 30, 1e3)
    weights <- rbind(
      cbind(weights, matrix(0, nrow(weights), 3)),
      cbind(matrix(0, length(d), ncol(weights)), d / outer(d, ridges, "+"))
    )
    portions <- c(portions, c(0.8, 0.1, 0.1) * d[1] * spread / (d[1] * spread + 4))
  }
  if (is.null(tested)) {
    return(NA)
  }
  observed <- c(crossprod(fit$score, tested)^2 %*% weights)
  g <- gls$p(tested)

  max(vapply(ldfr_clusterings(model, fit, gls), function(clustering) {
    law <- ldfr_split(g, crossprod(tested, g), clustering)
    signs <- matrix(sample(c(-1, 1), n_draws * nrow(law$parts), TRUE), n_draws)
    normals <- matrix(stats::rnorm(n_draws * ncol(g)), n_draws)
    draws <- signs %*% law$parts + tcrossprod(normals, ldfr_normal_root(law$normal))
    whole <- crossprod(law$parts) + law$normal
    mean <- c(diag(whole) %*% weights)
    squares <- colSums(weights * whole^2 %*% weights) -
      colSums((law$parts^2 %*% weights)^2)
    scale <- pmax(2 * squares, 1e-300) / mean
    tails <- stats::pgamma(observed, mean / scale, scale = scale, lower.tail = FALSE)
    levels <- pmin(min(tails / portions) * portions, 1)
    limits <- stats::qgamma(levels, mean / scale, scale = scale, lower.tail = FALSE)
    max(mean(colSums(t(draws^2 %*% weights) >= limits) > 0), 1e-4)
  }, 1))
}

# A hypothesis has the `terms` of its null model, and the `sets` that would contradict it.

ldfr_without <- function(terms, of) Filter(function(term) term$of != of, terms)

# Harmonics of time, each half as plausible as the one before.
ldfr_slow <- function(t) {
  basis <- ldfr_harmonics(t, min(6, length(unique(t))))
  sweep(basis, 2, 0.5^(seq_len(ncol(basis)) - 1), "*")
}

# The parts of a curve, centred. Subjects' means that hardly differ are taken out.
ldfr_tested_parts <- function(curve) {
  parts <- lapply(curve$scores, scale, scale = FALSE)
  means <- lapply(parts, function(x) apply(x, 2, stats::ave, curve$row_subject))
  size <- function(x) sum(Reduce("+", x[!startsWith(names(x), "lag")])^2)
  if (size(means) < 0.05 * size(parts)) Map("-", parts, means) else parts
}

# Each part along some `axes`, by default its leading principal ones, in one unit.
ldfr_principal <- function(curve, level, most, axes = NULL) {
  parts <- lapply(curve$scores, scale, scale = FALSE)
  sizes <- vapply(parts, function(x) sum((if (is.null(axes)) x else x %*% axes)^2), 1)
  Map(function(x, tested) {
    if (is.null(axes)) {
      axes <- eigen(crossprod(x), symmetric = TRUE)$vectors
      axes <- axes[, seq_len(min(most, ncol(x))), drop = FALSE]
    }
    ldfr_varying(ldfr_levels(level), tested %*% axes / sqrt(max(sizes) / nrow(x)))
  }, parts, ldfr_tested_parts(curve))
}

# Cosines along the curve, as plausible as a Matern process with this length makes them.
ldfr_smooth_axes <- function(length, curve, level) {
  waves <- ldfr_cosines(0:min(round(2 / length), length(curve$s) - 1, 30))
  shapes <- sweep(waves$at(curve$s), 2, (1 + (waves$frequency * length)^2 / 5)^1.5, "/")
  axes <- crossprod(curve$eigenfunctions, curve$averaging * shapes)
  ldfr_principal(curve, level, axes = axes)
}

# Effects that change slowly, and any that come and go with the `cycle`.
ldfr_changes <- function(curve, level, cycle) {
  scores <- do.call(cbind, ldfr_principal(curve, level, 8))
  bases <- Filter(length, list(ldfr_slow(curve$t)[, -1, drop = FALSE], cycle))
  lapply(bases, ldfr_varying, variables = scores)
}

# Without a period, an effect may come and go with the curves' own season.
ldfr_first_season <- function(columns) {
  columns[, 1, drop = FALSE] / sqrt(max(colMeans(scale(columns, scale = FALSE)^2)))
}

ldfr_any_effect <- function(curve, level, cycle = NULL) {
  sets <- ldfr_principal(curve, level, 30)
  if ("departure" %in% names(sets)) {
    sets <- c(sets, do.call(c, lapply(c(0.03, 0.1, 0.3), ldfr_smooth_axes, curve, level)))
    if (length(curve$axes$between) == 0) sets <- sets[names(sets) == "departure"]
  }
  c(sets, ldfr_changes(curve, level, cycle))
}

ldfr_no_curve <- function(terms, curve, level, cycle = NULL) {
  own <- Filter(function(term) term$of == curve$name && isTRUE(term$nonlinear), terms)
  nonlinear <- do.call(cbind, lapply(own, "[[", "columns"))
  sets <- c(ldfr_any_effect(curve, level, cycle), if (length(own)) list(nonlinear))
  is_null <- function(term) term$of != curve$name || isTRUE(term$is_course)
  list(terms = Filter(is_null, terms), sets = sets)
}

ldfr_constant_curve <- function(terms, curve, level, cycle = NULL) {
  # The null effect may also grow or fade as a whole.
  growing <- function(model, fit) {
    gls <- fit$gls()
    estimate <- ldfr_coefficients(model, fit)
    effect <- ldfr_contrasts(model, fit, curve, curve$scores, curve$t, level) %*% estimate
    effect <- c(effect - mean(effect))
    effects <- ldfr_levels(level) * effect / max(sqrt(mean(effect^2)), 1e-300)
    columns <- ldfr_varying(effects, ldfr_slow(curve$t)[, -1, drop = FALSE])
    weighted <- gls$inverse$times(effects)
    slopes <- qr.coef(qr(crossprod(weighted, effects)), crossprod(weighted, columns))
    columns - effects %*% replace(slopes, is.na(slopes), 0)
  }
  list(
    terms = Filter(function(term) term$of != curve$name || !isTRUE(term$varies), terms),
    sets = ldfr_changes(curve, level, cycle), more = growing
  )
}

ldfr_no_variable <- function(terms, name) {
  own <- lapply(Filter(function(term) term$of == name, terms), function(term) {
    term$columns / if (ldfr_is_fixed(term)) diff(range(term$columns)) else 1
  })
  columns <- scale(do.call(cbind, own), scale = FALSE)
  list(terms = ldfr_without(terms, name), sets = list(columns))
}

# `terms` are those of the model with one intercept function for all levels.
ldfr_same_intercept <- function(terms, by, t, cycle = NULL, varies = TRUE) {
  differences <- ldfr_dummies(by) - 1 / nlevels(by)
  bases <- Filter(length, list(if (varies) ldfr_slow(t) else cbind(1 + 0 * t), cycle))
  list(terms = terms, sets = lapply(bases, ldfr_varying, variables = differences))
}

# The rows of C for some scores of one curve, with all else at 0.
ldfr_contrasts <- function(model, fit, curve, scores, t, level) {
  n <- nrow(scores[[1]])
  columns <- lapply(ldfr_dense(model), function(term) {
    if (term$of != curve$name || is.null(term$at)) {
      return(matrix(0, n, ncol(term$columns)))
    }
    columns <- term$at(scores, rep_len(t, n), rep_len(as.integer(level), n))
    if (is.null(term$kept)) columns else columns[, term$kept, drop = FALSE]
  })
  sweep(do.call(cbind, columns), 2, fit$sd, "*")
}
