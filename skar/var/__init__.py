"""`VARRegressor`: several series that predict each other."""
