"""Plants made of gains, lags and dead times."""
