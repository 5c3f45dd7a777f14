"""Trade a battery over a week of hourly prices from a CSV file. It needs pandas.

The prices, in EUR/MWh, are made up.
"""

from pathlib import Path

import pandas as pd

import pmpframe as pmp

data = pd.read_csv(Path(__file__).with_name("prices.csv"), parse_dates=["time"])
hours = (data["time"] - data["time"].iloc[0]) / pd.Timedelta(hours=1)

week = pmp.Problem(
    dynamics=lambda x, a, t: [0.95 * a[0] - a[1] / 0.95],
    running_cost=lambda x, a, t, price: price(t) * (a[0] - a[1]),
    terminal_constraints=lambda x, t, x0: x - x0,
    parameters={"price": pmp.Table(hours, data["price"], "hold")},
    initial_state=[2.0],
    horizon=hours.iloc[-1] + 1,
    controls=pmp.Box([0, 0], [1, 1]),
    state_bounds=pmp.Box(0, 4),
    state_names=["charge (MWh)"],
    control_names=["bought (MW)", "sold (MW)"],
)

if __name__ == "__main__":
    plan = pmp.solve(week)
    print(f"The week earns {-plan.value:.3f} ± {plan.error_estimate:.3f} EUR.")
    data["charge"] = plan.state(hours)[:, 0].round(2)
    print(data.head(24).to_string(index=False))

    # A new forecast is only other numbers, so nothing is compiled again.
    dearer = data["price"] + 20 * data["time"].dt.hour.between(18, 20)
    forecast = pmp.Table(hours, dearer, "hold")
    again = pmp.solve(week.replace(parameters={"price": forecast}), guess=plan)
    print(f"With dearer evenings it earns {-again.value:.3f} EUR.")
