# Rscript optima.R, from this folder. The maximum that R's arima finds on R's own data sets.
library(jsonlite)
series <- list(
  air = log(AirPassengers), airmiles = log(airmiles), austres = austres, bj_lead = BJsales.lead,
  bj_sales = BJsales, discoveries = discoveries, johnson = log(JohnsonJohnson),
  lake_huron = LakeHuron, ldeaths = ldeaths, lh = lh, lynx = log10(lynx), nhtemp = nhtemp,
  nile = Nile, nottem = nottem, presidents = presidents, sunspots = sunspot.year,
  uk_drivers = UKDriverDeaths, uk_gas = log(UKgas), us_deaths = USAccDeaths, www = WWWusage,
  passengers = AirPassengers)
trending <- c("air", "airmiles", "austres", "bj_lead", "bj_sales", "johnson", "uk_gas", "www",
              "passengers")
either <- c("lake_huron", "nhtemp", "nile", "presidents", "uk_drivers", "us_deaths", "discoveries",
            "lh")

# The log-likelihood that arima reports leaves out the first rows where a model is nearly
# integrated. So each of its estimates is scored here by the dense Gaussian density.
dense <- function(x, d, ar, ma) {
  n <- length(x) - d
  psi <- c(1, ARMAtoMA(ar, ma, 2e5))
  acov <- ARMAacf(ar, ma, n)[seq_len(n)] * sum(psi^2)
  V <- toeplitz(acov); ones <- rep(1, n)
  if (d) {
    seen <- which(!is.na(x))
    A <- outer(seq_along(seen[-1]), seq_len(n), function(i, t) t >= seen[i] & t < seen[i + 1])
    w <- diff(x[seen])
  } else {
    A <- diag(n)[!is.na(x), ]; w <- x[!is.na(x)]
  }
  root <- chol(A %*% V %*% t(A))
  white <- backsolve(root, cbind(w, A %*% ones), transpose = TRUE)
  m <- length(w); squares <- sum(lm.fit(white[, 2, drop = FALSE], white[, 1])$residuals^2)
  -m / 2 * (log(2 * pi * squares / m) + 1) - sum(log(diag(root)))
}

fits <- list()
for (name in names(series)) {
  x <- as.numeric(series[[name]])
  for (d in if (name %in% trending) 1 else if (name %in% either) 0:1 else 0)
    for (p in 0:3) for (q in 0:3) if (p + q) {
      value <- try(silent = TRUE, {
        f <- suppressWarnings(arima(x, c(p, d, q), xreg = if (d) seq_along(x), method = "ML",
                                    SSinit = "Rossignol2011", optim.control = list(maxit = 1000)))
        dense(x, d, coef(f)[seq_len(p)], coef(f)[p + seq_len(q)])
      })
      if (is.numeric(value) && is.finite(value))
        fits[[length(fits) + 1]] <- list(name, p, d, q, round(value, 5))
    }
}

hard_case <- function(x, order, xreg = NULL) {
  f <- arima(x, order, xreg = xreg, method = "ML", optim.control = list(reltol = 1e-12))
  list(coef = I(unname(coef(f))), se = I(unname(sqrt(diag(f$var.coef)))), sigma2 = f$sigma2,
       loglik = f$loglik)
}
alternate <- function(x) replace(as.numeric(x), seq(2, length(x), by = 2), NA)
cases <- list(
  nile_step = hard_case(replace(Nile, 29, NA), c(0, 1, 1), as.numeric(seq_along(Nile) >= 29)),
  bj_sales_alternate = hard_case(alternate(BJsales), c(1, 1, 0)),
  www_ar2 = hard_case(WWWusage, c(2, 0, 0)))
write_json(list(series = lapply(series, as.numeric), fits = fits, cases = cases), "r_optima.json",
           auto_unbox = TRUE, digits = I(12), na = "null")
