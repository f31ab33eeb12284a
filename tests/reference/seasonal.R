# Rscript seasonal.R, from this folder. Debian: r-base-core r-cran-jsonlite r-cran-forecast.
suppressMessages({library(jsonlite); library(forecast)})

series <- list(airline = AirPassengers, deaths = USAccDeaths, gas = UKgas, nottingham = nottem,
               lungs = ldeaths, earnings = JohnsonJohnson, drivers = Seatbelts[, "drivers"])
# As c(p, d, q, P, D, Q), and the Box-Cox power.
models <- list(
  list("airline", c(0, 1, 1, 0, 1, 1), 0), list("airline", c(2, 1, 0, 1, 1, 0), 0.5),
  list("deaths", c(0, 1, 1, 0, 1, 1), NULL), list("gas", c(0, 1, 2, 0, 1, 1), 0),
  list("nottingham", c(1, 0, 0, 2, 1, 0), NULL), list("lungs", c(1, 0, 0, 1, 0, 0), 0),
  list("earnings", c(1, 0, 0, 1, 1, 0), 0), list("drivers", c(1, 0, 1, 0, 1, 1), 0),
  list("gas", c(1, 1, 1, 1, 1, 1), 0.25))
steps <- 14

fit <- function(model, has_holes, has_regressors) {
  x <- series[[model[[1]]]]; k <- model[[2]]; power <- model[[3]]
  n <- length(x); t <- seq_len(n + steps)
  holes <- if (has_holes) c(3, 20, 21, 22, 41, n - 2) else numeric(0)
  z <- replace(if (is.null(power)) x else BoxCox(x, power), holes, NA)
  # A step and a wave that no difference removes. The constant is the drift of a cycle.
  xreg <- if (has_regressors) cbind(t > 50, sin(t))
  has_drift <- k[2] == 0 && k[5] == 1
  if (has_drift) xreg <- cbind(t / frequency(x), xreg)
  # arima gives the first values a prior variance of kappa. Centring keeps that from showing.
  level <- if (k[2] + k[5]) mean(z, na.rm = TRUE) else 0
  f <- arima(z - level, k[1:3], k[4:6], xreg = xreg[1:n, , drop = FALSE], method = "ML", kappa = 1e8,
             SSinit = "Rossignol2011", optim.control = list(reltol = 1e-12, maxit = 1000))
  f$call$xreg <- xreg[1:n, , drop = FALSE]
  ahead <- predict(f, steps, newxreg = xreg[-(1:n), , drop = FALSE])
  back <- function(v) I(as.numeric(if (is.null(power)) v + level else InvBoxCox(v + level, power)))
  list(series = model[[1]], orders = k, period = frequency(x), box_cox = power, holes = I(holes - 1),
       has_regressors = has_regressors, coef = I(unname(coef(f))),
       se = I(unname(sqrt(diag(f$var.coef)))), sigma2 = f$sigma2, loglik = f$loglik,
       mean = back(ahead$pred), upper = back(ahead$pred + qnorm(0.975) * ahead$se))
}

fits <- list()
for (model in models) for (holes in c(FALSE, TRUE)) for (regressors in c(FALSE, TRUE))
  fits[[length(fits) + 1]] <- fit(model, holes, regressors)
write_json(list(series = lapply(series, as.numeric), periods = lapply(series, frequency), fits = fits,
                guerrero = lapply(series, BoxCox.lambda, lower = 0, upper = 1),
                seasonal_diff = lapply(series, nsdiffs)),
           "r_seasonal.json", digits = I(9), auto_unbox = TRUE, null = "null")
