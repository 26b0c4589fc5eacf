"""Meters two appliances: learns their cycles in three weeks of a house, and lists each run of the month."""

from recorded import recorded

from momenti_gpu import find_events, find_patterns, read_series

ORIGIN = (
    "It is April 2014 of house 20 in REFIT Electrical Load Measurements (Murray et al. 2017, University of "
    "Strathclyde), as a table with a row a minute and a column of watts for each appliance."
)
house = read_series(recorded("files/REFIT_House20_2014-04.gzip", ORIGIN), columns=["Dishwasher", "WashingMachine"])

learnt = {name: find_patterns(house[[name]][: 21 * 1440], ("30min", "3h"), k=1).patterns[0] for name in house.names}
runs = find_events(house, learnt)

table = runs.to_frame()
table["kWh"] = [run[f"{run.pattern}_integral"] / 3.6e6 for _, run in table.iterrows()]
table[["pattern", "time", "duration", "kWh"]].to_csv("appliances.csv", index=False)
print(table.groupby("pattern").kWh.agg(["count", "mean", "sum"]).round(2))
runs.save("appliances.png", series=house, title="Each run of two appliances in a month", force=True)
