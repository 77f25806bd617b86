# Time one fit in geepack or nlme, and print the result as JSON.
# Arguments: peer, CSV file, formula, family, structure.
arguments <- commandArgs(trailingOnly = TRUE)
peer <- arguments[1]
frame <- read.csv(arguments[2], stringsAsFactors = TRUE)
model <- as.formula(arguments[3])

work <- if (peer == "nlme") {
  function() {
    nlme::gls(model, frame, nlme::corARMA(form = ~ time | id, p = 2, q = 2), method = "ML")
  }
} else {
  errors <- if (peer == "geepack-jackknife") "fij" else "san.se"
  function() {
    geepack::geeglm(model, family = arguments[4], data = frame, id = id,
                    corstr = arguments[5], std.err = errors)
  }
}

invisible(loadNamespace(if (peer == "nlme") "nlme" else "geepack"))
times <- numeric()
while (length(times) < 16 && sum(times) < 10) {
  start <- Sys.time()
  fit <- work()
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
}
warm <- if (length(times) > 1) median(times[-1]) else times[1]

status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: 0"
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", status, value = TRUE))) / 1024
answer <- if (peer == "nlme") {
  sprintf('"loglik": %.15g', as.numeric(logLik(fit)))
} else {
  sprintf('"coef": [%s]', paste(sprintf("%.15g", sort(coef(fit))), collapse = ", "))
}
cat(sprintf('{"cold": %g, "warm": %g, "megabytes": %g, %s}\n', times[1], warm, peak, answer))
