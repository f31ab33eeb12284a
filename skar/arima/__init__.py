"""The AR, ARMA, ARFIMA and wide estimators, and their fitted model."""
