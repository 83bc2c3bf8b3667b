# Simulates cohort_simulated.csv, and writes R's answers for it to r_fits.json.
#
#     cd tests/reference && Rscript make_r_fits.R
#
# It needs survival, survey, MASS, sandwich, geepack, numDeriv and jsonlite. The tests read the two
# files, and do not need R. Where no package fits a correction, its estimating equations are written
# out here, and solved with numerical derivatives.

suppressMessages({
  library(survival)
  library(survey)
  library(sandwich)
  library(geepack)
})

# The table ---------------------------------------------------------------------------------------

simulate_cohort <- function(n = 480) {
  id <- (seq_len(n) - 1) %/% 4
  shared <- rnorm(n / 4, sd = 0.5)[id + 1]
  z <- rnorm(n)
  x <- 0.4 * z + rnorm(n)
  g <- sample(c("a", "b", "c"), n, replace = TRUE)
  exposed <- rbinom(n, 1, plogis(0.6 * z - 0.4))
  eta <- 0.5 * x - 0.3 * z + 0.6 * exposed + shared
  event <- rbinom(n, 1, plogis(eta))
  trials <- sample(2:8, n, replace = TRUE)
  mild <- 2 + 0.5 * tanh(eta)  # a mean that every link can reach
  wait <- rexp(n, exp(eta))
  lost <- rexp(n, 0.6)
  stop <- round(pmin(wait, lost), 1) + 0.1
  died <- as.integer(wait < lost)
  row_sd <- runif(n, 0.3, 0.6)
  is_checked <- runif(n) < 0.4
  chance <- ifelse(died == 1, 0.7, 0.3)
  recorded <- function(truth) rbinom(n, 1, ifelse(truth == 1, 0.85, 0.08))
  unit <- id %% 24
  table <- data.frame(
    id, visit = (seq_len(n) - 1) %% 4 + 1, stratum = unit %% 5, unit,
    weight = runif(n, 0.5, 2) * exp(0.2 * x), copies = sample(1:3, n, replace = TRUE),
    shift = runif(n, 0, 0.05), x, z, g, smokes = rbinom(n, 1, 0.4),
    # One whole sampling unit is incomplete.
    patchy = ifelse(unit == 7 | runif(n) < 0.1, NA, z),
    y = eta + rnorm(n), event, trials, share = rbinom(n, trials, plogis(eta)) / trials,
    count = rpois(n, mild), spread = rnbinom(n, size = 2, mu = exp(eta)),
    amount = rgamma(n, 8, 8 / mild), start = round(stop * runif(n, 0, 0.45), 1), stop, died,
    w1 = x + rnorm(n, sd = 0.5), w2 = ifelse(runif(n) < 0.8, x + rnorm(n, sd = 0.5), NA),
    row_sd, w_by_row = x + rnorm(n, sd = row_sd), instrument = 2 * x + rnorm(n),
    instrument2 = x + rnorm(n), checked = ifelse(is_checked, x, NA),
    label = recorded(exposed), label_checked = ifelse(is_checked, exposed, NA),
    label_two_phase = ifelse(runif(n) < chance, exposed, NA), chance,
    guess = recorded(event), event_checked = ifelse(is_checked, event, NA)
  )
  rounded <- vapply(table, is.double, TRUE) & names(table) != "share"
  table[rounded] <- round(table[rounded], 3)
  table$successes <- round(table$share * trials)
  table$share <- NULL
  table[!(id %% 5 == 0 & table$visit == 2), ]  # some visits are missed
}

set.seed(1)
write.csv(simulate_cohort(), "cohort_simulated.csv", row.names = FALSE, na = "", quote = FALSE)
cohort <- read.csv("cohort_simulated.csv")
n <- nrow(cohort)

cases <- list()

# `formula` and `options` are mejax's. `expect` holds the attributes of its fit.
record <- function(id, formula, options, expect, ...) {
  expect <- Filter(function(value) !anyNA(value), expect)
  cases[[id]] <<- list(formula = formula, options = options, expect = expect, ...)
}

estimates <- function(params, cov) list(params = I(unname(params)), cov = unname(as.matrix(cov)))

# glm and sandwich --------------------------------------------------------------------------------

tight <- glm.control(epsilon = 1e-14, maxit = 200)

of_glm <- function(fit) {
  about <- summary(fit)
  c(estimates(coef(fit), vcov(fit)), list(
    pvalues = unname(coef(about)[, 4]), nobs = nobs(fit), df_resid = df.residual(fit),
    deviance = deviance(fit), null_deviance = fit$null.deviance, scale = about$dispersion,
    aic = AIC(fit), pearson_chi2 = sum(residuals(fit, "pearson")^2),
    first_rows = list(
      fittedvalues = unname(head(fitted(fit))), leverage = unname(head(hatvalues(fit))),
      resid_deviance = unname(head(residuals(fit, "deviance"))),
      resid_pearson = unname(head(residuals(fit, "pearson")))
    )
  ))
}

families <- list(
  gaussian = list(gaussian, "amount", c("identity", "log", "inverse")),
  poisson = list(poisson, "count", c("log", "sqrt", "identity")),
  quasipoisson = list(quasipoisson, "spread", "log"),
  binomial = list(binomial, "event", c("logit", "probit", "cloglog")),
  quasibinomial = list(quasibinomial, "cbind(successes, trials - successes)", "logit"),
  gamma = list(Gamma, "amount", c("inverse", "log")),
  inverse_gaussian = list(inverse.gaussian, "amount", c("inverse_square", "log"))
)
for (name in names(families)) {
  for (link in families[[name]][[3]]) {
    formula <- paste(families[[name]][[2]], "~ x + g + offset(shift)")
    family <- do.call(families[[name]][[1]], list(sub("inverse_square", "1/mu^2", link)))
    start <- c(family$linkfun(if (grepl("binomial", name)) 0.5 else 2), 0, 0, 0)
    fit <- glm(as.formula(formula), family, cohort, copies, start = start, control = tight)
    options <- list(family = name, link = link, weights = "copies")
    record(paste("glm", name, link, sep = "_"), formula, options, of_glm(fit))
  }
}

# Mancl and DeRouen (2001): each cluster's Pearson residuals are multiplied by (I - H)^-1. vcovCL's
# HC3 differs from it in the third digit here.
mancl_derouen <- function(fit, cluster) {
  d <- sqrt(weights(fit, "working")) * model.matrix(fit)
  inverse <- solve(crossprod(d))
  moves <- sapply(split(seq_len(n), cluster), function(rows) {
    rest <- diag(length(rows)) - d[rows, ] %*% inverse %*% t(d[rows, ])
    inverse %*% t(d[rows, ]) %*% solve(rest, residuals(fit, "pearson")[rows])
  })
  tcrossprod(moves)
}

formula <- "event ~ x + g + offset(shift)"
fit <- glm(as.formula(formula), binomial("probit"), cohort, control = tight)
options <- list(family = "binomial", link = "probit")
for (type in c("HC0", "HC1", "HC3")) {
  cov <- vcovHC(fit, type)
  record(paste0("sandwich_", type), formula, c(options, cov_type = type), estimates(coef(fit), cov))
  cov <- vcovCL(fit, cohort$unit, type, cadjust = type == "HC1")
  if (type == "HC3") cov <- mancl_derouen(fit, cohort$unit)
  record(
    paste0("cluster_", type), formula, c(options, cov_type = type, cluster = "unit"),
    estimates(coef(fit), cov)
  )
}

formula <- "spread ~ x + g + offset(shift)"
fit <- MASS::glm.nb(as.formula(formula), cohort, control = glm.control(1e-12, 200))
record(
  "glm_nb", formula, list(family = "negative_binomial"),
  c(of_glm(fit)[c("params", "cov", "deviance", "aic")], theta = fit$theta)
)

# coxph and survfit -------------------------------------------------------------------------------

exact <- coxph.control(eps = 1e-11, toler.chol = 1e-13, iter.max = 100)
new <- data.frame(x = c(-1, 0.5), z = c(0.3, 1), g = c("a", "c"))
times <- c(0.25, 0.5, 1.05)

# ctype = 1 is Breslow's hazard, whatever the rule for ties.
survival_at <- function(fit, ...) summary(survfit(fit, ..., ctype = 1), times = times)$surv

of_cox <- function(fit) {
  curves <- sapply(seq_len(nrow(new)), function(i) survival_at(fit, newdata = new[i, ]))
  c(estimates(coef(fit), vcov(fit)), list(
    llf = fit$loglik[2], events = fit$nevent,
    survival = list(new = as.list(new), times = times, value = curves)
  ))
}

for (ties in c("efron", "breslow")) {
  cox <- function(id, formula, options = list(), ..., rows = cohort) {
    arguments <- list(as.formula(formula), rows, ties = ties, control = exact, model = TRUE, ...)
    fit <- do.call(coxph, arguments)
    record(paste("cox", id, ties, sep = "_"), formula, c(options, ties = ties), of_cox(fit))
  }
  cox("plain", "Surv(stop, died) ~ x + z")
  cox("strata", "Surv(stop, died) ~ x + z + strata(g)", list(cov_type = "HC0"), robust = TRUE)
  cox("late_entry", "Surv(start, stop, died) ~ x + z", list(cluster = "id"), cluster = cohort$id)
  cox(
    "prior_weights", "Surv(stop, died) ~ x + z", list(weights = "weight", cov_type = "model"),
    weights = cohort$weight, robust = FALSE
  )
  cox(
    "weighted_clusters", "Surv(start, stop, died) ~ x + z + strata(g)",
    list(weights = "weight", cluster = "id"), weights = cohort$weight, cluster = cohort$id
  )
  cox(
    "frequency", "Surv(stop, died) ~ x + z", list(weights = "copies", weight_type = "frequency"),
    rows = cohort[rep(seq_len(n), cohort$copies), ]
  )
}

# svyglm and svycoxph -----------------------------------------------------------------------------

sampling <- list(weights = "weight", weight_type = "sampling")
stratified <- c(sampling, cluster = "unit", strata = "stratum")
design <- svydesign(~unit, strata = ~stratum, weights = ~weight, data = cohort)
designs <- list(
  weights = list(svydesign(~1, weights = ~weight, data = cohort), sampling),
  units = list(svydesign(~unit, weights = ~weight, data = cohort), c(sampling, cluster = "unit")),
  strata = list(design, stratified)
)

of_survey <- function(fit, df) {
  p <- 2 * pt(-abs(coef(fit)) / SE(fit), df)
  c(estimates(coef(fit), vcov(fit)), list(pvalues = unname(p)))
}

for (name in names(designs)) {
  chosen <- designs[[name]][[1]]
  for (covariate in c("z", "patchy")) {
    formula <- paste("event ~ x +", covariate)
    fit <- svyglm(as.formula(formula), chosen, family = quasibinomial, control = tight)
    record(
      paste("svyglm", name, covariate, sep = "_"), formula,
      c(designs[[name]][[2]], family = "binomial"), of_survey(fit, fit$df.residual)
    )
    formula <- paste("Surv(stop, died) ~ x +", covariate)
    fit <- svycoxph(as.formula(formula), chosen, control = exact)
    record(
      paste("svycoxph", name, covariate, sep = "_"), formula, designs[[name]][[2]],
      of_survey(fit, fit$degf.resid)
    )
  }
}

fit <- svyglm(amount ~ x + z, subset(design, g == "b"), family = Gamma("log"), control = tight)
record(
  "svyglm_subgroup", "amount ~ x + z", c(stratified, family = "gamma", link = "log", by = "g"),
  of_survey(fit, fit$df.residual), group = "b"
)

# GEE ---------------------------------------------------------------------------------------------

# geepack solves the equations for a fixed correlation. The correlation is Liang and Zeger's (1986)
# moment estimate, with their degrees of freedom, which geepack's own estimate leaves out.
working_correlation <- function(residual, structure, p) {
  by_visit <- tapply(residual / sqrt(sum(residual^2) / (n - p)), cohort[c("id", "visit")], sum)
  pairs <- crossprod(!is.na(by_visit))
  products <- crossprod(replace(by_visit, is.na(by_visit), 0))
  lag <- row(pairs) - col(pairs)
  pooled <- function(chosen) sum(products[chosen]) / (sum(pairs[chosen]) - p)
  correlation <- switch(structure,
    independence = 0 * lag,
    exchangeable = pooled(lag > 0) + 0 * lag,
    ar1 = pooled(lag == 1)^abs(lag),
    unstructured = products / (pairs - p)
  )
  replace(correlation, lag == 0, 1)
}

for (structure in c("independence", "exchangeable", "ar1", "unstructured")) {
  fit <- glm(event ~ x + z, binomial, cohort)
  for (step in 1:20) {
    chance <- c(fitted(fit))
    residual <- (cohort$event - chance) / sqrt(chance * (1 - chance))
    fixed <- fixed2Zcor(working_correlation(residual, structure, 3), cohort$id, cohort$visit)
    fit <- geeglm(
      event ~ x + z, binomial, cohort, id = id, corstr = "fixed", zcor = fixed,
      control = geese.control(epsilon = 1e-12)
    )
  }
  record(
    paste0("gee_", structure), "event ~ x + z",
    list(family = "binomial", cluster = "id", time = "visit", corr = structure),
    estimates(coef(fit), vcov(fit))
  )
}

# Stacked estimating equations --------------------------------------------------------------------

# psi(theta) has a row for each row of the table. Returns the root, and each row's influence on it.
solved <- function(psi, theta) {
  total <- function(theta) colSums(psi(theta))
  for (step in 1:50) {
    jacobian <- numDeriv::jacobian(total, theta)
    move <- solve(jacobian, total(theta))
    if (max(abs(move)) < 1e-11) {
      return(list(theta = theta, influence = -psi(theta) %*% t(solve(jacobian)), psi = psi))
    }
    theta <- theta - move / max(1, 2 * max(abs(move)))
  }
  stop("Newton's method did not converge.")
}

# The first p parameters are the coefficients.
of_stack <- function(root, p, cluster = seq_len(n)) {
  estimates(root$theta[1:p], crossprod(rowsum(root$influence[, 1:p], cluster)))
}

# Each row's move is (A - A_i)^-1 psi_i, where A_i is its part of the Jacobian A.
jackknifed <- function(root, p) {
  slopes <- numDeriv::jacobian(function(theta) c(root$psi(theta)), root$theta)
  slopes <- array(slopes, c(n, length(root$theta), length(root$theta)))
  whole <- colSums(slopes)
  values <- root$psi(root$theta)
  moves <- t(sapply(seq_len(n), function(i) solve(whole - slopes[i, , ], values[i, ])))
  estimates(root$theta[1:p], crossprod(moves[, 1:p]))
}

# Gauss-Hermite nodes and weights for a standard normal, by Golub and Welsch's method.
recurrence <- diag(0, 40)
recurrence[abs(row(recurrence) - col(recurrence)) == 1] <- rep(sqrt(1:39), each = 2)
nodes <- eigen(recurrence)$values
node_weights <- eigen(recurrence)$vectors[1, ]^2

z <- cohort$z
w1 <- cohort$w1
y <- cohort$y
event <- cohort$event
exact_columns <- cbind(1, z)
columns <- function(x) cbind(1, x, z)
logit_score <- function(beta, d, y) c(y - plogis(d %*% beta)) * d
linear_score <- function(beta, d, y) c(y - d %*% beta) * d
logit <- list(family = "binomial")

readings <- cbind(w1, cohort$w2)
count <- rowSums(!is.na(readings))
mean_reading <- rowMeans(readings, na.rm = TRUE)
scatter <- rowSums((readings - mean_reading)^2, na.rm = TRUE)
error_equation <- function(variance) scatter - (count - 1) * variance

# X given z is normal. `law` is its two coefficients and its variance; s is the error's variance.
given_reading <- function(law, w, s) {
  residual <- c(w - exact_columns %*% law[1:2])
  kept <- law[3] / (law[3] + s)
  list(
    mean = w - (1 - kept) * residual, var = law[3] * (1 - kept) + 0 * w,
    equations = cbind(residual * exact_columns, residual^2 - law[3] - s)
  )
}

# The corrected score of the linear model.
linear_cs <- function(w, s) {
  solved(function(beta) linear_score(beta, columns(w), y) + outer(s * beta[2], c(0, 1, 0)), 1:3 / 9)
}
root <- linear_cs(w1, rep(0.25, n))
record("cs_linear", "y ~ me(w1, var=0.25) + z", list(), of_stack(root, 3))
record("cs_jackknife", "y ~ me(w1, var=0.25) + z", list(cov_type = "HC3"), jackknifed(root, 3))
record(
  "cs_row_sd_clusters", "y ~ me(w_by_row, sd=row_sd) + z", list(cluster = "id"),
  of_stack(linear_cs(cohort$w_by_row, cohort$row_sd^2), 3, cohort$id)
)

# Stefanski and Carroll's (1987) conditional score, with a slope for smokers and one for the rest.
root <- solved(function(theta) {
  s <- theta[5] / count
  slope <- theta[2] + theta[4] * cohort$smokes
  delta <- mean_reading + event * s * slope
  d <- cbind(1, delta, cohort$smokes, delta * cohort$smokes)
  cbind(c(event - plogis(d %*% theta[1:4] - s * slope^2 / 2)) * d, error_equation(theta[5]))
}, c(0, 0.5, 0, 0, 0.25))
formula <- "event ~ me(w1, w2) * smokes"
record("conditional", formula, logit, of_stack(root, 4))
record("conditional_jackknife", formula, c(logit, cov_type = "HC3"), jackknifed(root, 4))

# A structural method, from its score given the mean and variance of the true covariate.
structural <- function(score) {
  root <- solved(function(theta) {
    x <- given_reading(theta[4:6], mean_reading, theta[7] / count)
    cbind(score(theta[1:3], x$mean, x$var), x$equations, error_equation(theta[7]))
  }, c(0, 0.1, 0, 0, 0.4, 1, 0.25))
  of_stack(root, 3)
}

# The quasi-score of a binary outcome whose linear predictor holds term(X).
quasi_score <- function(link, term = identity) {
  function(beta, mean, var) {
    at_nodes <- term(mean + outer(sqrt(var), nodes))
    eta <- beta[1] + beta[2] * at_nodes + beta[3] * z
    chance <- c(link$linkinv(eta) %*% node_weights)
    slope <- c(link$mu.eta(eta) %*% node_weights)
    gradient <- cbind(slope, (link$mu.eta(eta) * at_nodes) %*% node_weights, slope * z)
    (event - chance) / (chance * (1 - chance)) * gradient
  }
}

formula <- "event ~ me(w1, w2) + z"
calibrated <- function(beta, mean, var) logit_score(beta, columns(mean), event)
record("rc_logit", formula, c(logit, method = "rc"), structural(calibrated))
record(
  "qs_probit", formula, c(logit, link = "probit", method = "qs"),
  structural(quasi_score(make.link("probit")))
)
record(
  "qs_multiplicative", "event ~ exp(me(w1, w2)) + z", c(logit, method = "qs"),
  structural(quasi_score(make.link("logit"), exp))
)
root <- solved(function(beta) quasi_score(make.link("logit"))(beta, w1, rep(0.16, n)), c(0, 0.1, 0))
record("qs_berkson", "event ~ me(w1, sd=0.4, berkson=True) + z", logit, of_stack(root, 3))

# SIMEX, with the mean over the added noise taken by quadrature.
lambdas <- c(0, 0.5, 1, 1.5, 2)
extrapolation <- c(1, -1, 1) %*% MASS::ginv(outer(lambdas, 0:2, "^"))
roots <- lapply(lambdas, function(lambda) {
  solved(function(beta) {
    at_node <- function(node) logit_score(beta, columns(w1 + sqrt(lambda * 0.25) * node), event)
    Reduce("+", Map(function(node, weight) weight * at_node(node), nodes, node_weights))
  }, c(0, 0.1, 0))
})
extrapolated <- function(part) Reduce("+", Map(function(k, r) k * r[[part]], extrapolation, roots))
record(
  "simex", "event ~ me(w1, var=0.25) + z", c(logit, method = "simex"),
  estimates(extrapolated("theta"), crossprod(extrapolated("influence")))
)

# Two-stage least squares, with one instrument and with two.
two_stage <- function(instruments) {
  fitted <- lm.fit(cbind(exact_columns, instruments), columns(w1))$fitted.values
  beta <- solve(crossprod(fitted), crossprod(fitted, y))
  influence <- (c(y - columns(w1) %*% beta) * fitted) %*% solve(crossprod(fitted))
  estimates(c(beta), crossprod(influence))
}
record("iv", "y ~ me(w1, instrument=instrument) + z", list(), two_stage(cohort$instrument))
record(
  "iv_two_instruments", "y ~ me(w1, instrument=[instrument, instrument2]) + z", list(),
  two_stage(cbind(cohort$instrument, cohort$instrument2))
)

# Wrong labels ------------------------------------------------------------------------------------

rates <- "sensitivity=0.85, specificity=0.92"
recording <- matrix(c(0.92, 0.08, 0.15, 0.85), 2)  # [recorded, true]
label <- cohort$label
formula <- sprintf("event ~ mc(label, %s) + z", rates)

root <- solved(function(beta) {
  inverse <- solve(recording)[, label + 1]
  inverse[1, ] * logit_score(beta, columns(0), event) +
    inverse[2, ] * logit_score(beta, columns(1), event)
}, c(0, 0.1, 0))
record("label_cs", formula, logit, of_stack(root, 3))

root <- solved(function(theta) {
  prior <- c(plogis(exact_columns %*% theta[4:5]))
  joint <- cbind(1 - prior, prior) * recording[label + 1, ]
  posterior <- joint / rowSums(joint)
  risk <- plogis(cbind(columns(0) %*% theta[1:3], columns(1) %*% theta[1:3]))
  chance <- rowSums(posterior * risk)
  slope <- posterior * risk * (1 - risk)
  gradient <- slope[, 1] * columns(0) + slope[, 2] * columns(1)
  score <- (event - chance) / (chance * (1 - chance)) * gradient
  cbind(score, (posterior[, 2] - prior) * exact_columns)
}, c(0, 0.1, 0, 0, 0))
record("label_qs", formula, c(logit, method = "qs"), of_stack(root, 3))

mislabelled <- function(weight) {
  d <- columns(cohort$x)
  solved(function(beta) {
    risk <- c(plogis(d %*% beta))
    chance <- 0.08 + 0.77 * risk
    weight * (cohort$guess - chance) / (chance * (1 - chance)) * risk * (1 - risk) * d
  }, c(0, 0.1, 0))
}
formula <- sprintf("mc(guess, %s) ~ x + z", rates)
record("outcome", formula, logit, of_stack(mislabelled(1), 3))
root <- mislabelled(cohort$weight)
cov <- vcov(svytotal(root$influence / cohort$weight, design))
record("outcome_survey", formula, c(logit, stratified), estimates(root$theta, cov))

# Checked rows ------------------------------------------------------------------------------------

is_checked <- !is.na(cohort$checked)
filled <- function(values) replace(values, is.na(values), 0)

# The calibration is fitted to the checked rows, and the outcome to those in `main`.
validated <- function(main) {
  root <- solved(function(theta) {
    cbind(
      main * linear_score(theta[1:3], columns(c(columns(w1) %*% theta[4:6])), y),
      is_checked * linear_score(theta[4:6], columns(w1), filled(cohort$checked))
    )
  }, c(0, 0.5, 0, 0, 0.8, 0))
  of_stack(root, 3)
}
formula <- "y ~ me(w1, truth=checked) + z"
record("rc_checked", formula, list(method = "rc"), validated(1))
record(
  "rc_external", formula, list(method = "rc"), validated(!is_checked),
  rows = "checked.isna()", validation = "checked.notna()"
)

# Chen and Chen (2000), from fits of the truth and the record in checked rows, and of all records.
augmented <- function(true, recorded, all) {
  gap <- recorded$influence - all$influence
  gain <- crossprod(true$influence, gap) %*% solve(crossprod(gap))
  beta <- true$theta - gain %*% (recorded$theta - all$theta)
  estimates(c(beta), crossprod(true$influence - gap %*% t(gain)))
}

augmented_glm <- function(score, true_x, true_y, recorded_x, recorded_y) {
  fit <- function(weight, x, y) solved(function(b) weight * score(b, columns(x), y), c(0, 0.1, 0))
  augmented(
    fit(is_checked, filled(true_x), filled(true_y)),
    fit(is_checked, recorded_x, recorded_y),
    fit(1, recorded_x, recorded_y)
  )
}
record(
  "augmented_continuous", formula, list(method = "augmented"),
  augmented_glm(linear_score, cohort$checked, y, w1, y)
)
record(
  "augmented_label", "event ~ mc(label, truth=label_checked) + z", logit,
  augmented_glm(logit_score, cohort$label_checked, event, label, event)
)
record(
  "augmented_outcome", "mc(guess, truth=event_checked) ~ x + z", logit,
  augmented_glm(logit_score, cohort$x, cohort$event_checked, cohort$x, cohort$guess)
)

# Corrected Cox models ----------------------------------------------------------------------------

response <- Surv(cohort$stop, cohort$died)

score_residuals <- function(beta, x, ties) {
  residuals(coxph(response ~ x + z, init = beta, iter.max = 0, ties = ties, x = TRUE), "score")
}

formula <- "Surv(stop, died) ~ me(w1, var=0.25) + z"
for (ties in c("efron", "breslow")) {
  # With one error variance, Nakamura's (1992) correction adds S beta for each event.
  root <- solved(function(beta) {
    score_residuals(beta, w1, ties) + outer(cohort$died * 0.25 * beta[1], c(1, 0))
  }, c(0.3, 0))
  record(paste0("cox_cs_", ties), formula, list(ties = ties), of_stack(root, 2))
}

root <- solved(function(theta) {
  x <- given_reading(theta[3:5], w1, 0.25)
  cbind(score_residuals(theta[1:2], x$mean, "breslow"), x$equations)
}, c(0.3, 0, 0, 0.4, 1))
record("cox_rc", formula, list(ties = "breslow", method = "rc"), of_stack(root, 2))

weighted_cox <- function(weight, x) {
  used <- weight > 0
  fit <- coxph(
    response[used] ~ x[used] + z[used], weights = weight[used], ties = "breslow",
    robust = FALSE, control = exact, x = TRUE
  )
  influence <- matrix(0, n, 2)
  influence[used, ] <- residuals(fit, "dfbeta", weighted = TRUE)
  list(theta = coef(fit), influence = influence)
}
weight <- (!is.na(cohort$label_two_phase)) / cohort$chance
record(
  "cox_augmented", "Surv(stop, died) ~ mc(label, truth=label_two_phase) + z",
  list(ties = "breslow", sampled = "chance"),
  augmented(
    weighted_cox(weight, cohort$label_two_phase),
    weighted_cox(weight, label),
    weighted_cox(rep(1, n), label)
  )
)

# One line for each case --------------------------------------------------------------------------

as_json <- function(value) jsonlite::toJSON(value, auto_unbox = TRUE, digits = I(11))
packages <- c("base", "survival", "survey", "MASS", "sandwich", "geepack")
versions <- sapply(packages, function(name) format(packageVersion(name)), simplify = FALSE)
lines <- paste(sprintf('"%s": %s', names(cases), sapply(cases, as_json)), collapse = ",\n")
writeLines(sprintf('{"versions": %s, "cases": {\n%s\n}}', as_json(versions), lines), "r_fits.json")
