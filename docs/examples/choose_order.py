"""Choose an AR order for the yearly sunspot numbers by held-out error, and forecast them."""

from skar import TimeSeriesOrderSelector, datasets

sunspots = datasets.load_sunspots()
selector = TimeSeriesOrderSelector().fit(sunspots.data)
print(f"Chosen order: {selector.best_order_}")
print(f"Held-out mean squared error: {-selector.best_score_:.1f}")

forecast = selector.forecast(5)
print("Forecast, with its 95% interval:")
for step in range(len(forecast)):
    year = sunspots.year[-1] + 1 + step
    mean, lower, upper = forecast.mean[step], forecast.lower[step], forecast.upper[step]
    print(f"  {year}  {mean:5.1f}  ({lower:5.1f} to {upper:5.1f})")

selector.plot().figure_.savefig("choose_order.png", dpi=150)
print("Saved the plot of error against order as choose_order.png")
