"""Watches a pump as its rows arrive, and then looks back over the whole run."""

import pandas as pd
from recorded import recorded

from momenti_gpu import Watch, find_anomalies, read_series

ORIGIN = (
    "It is the eight signals of valve1/3.csv in the Skoltech Anomaly Benchmark (Katser and Kozitsin 2020), at "
    "github.com/waico/SKAB. An inlet valve is closed from row 573 to row 977."
)
NAMES = "vibration 1,vibration 2,current,pressure,body temperature,fluid temperature,voltage,flow"
pump = read_series(recorded("anomalies/skab_valve1_3.npz", ORIGIN), table="values", names=NAMES, rate=1)
normal, live = pump[:400], pump[400:]

watch = Watch(normal)
alerts = [alert for first in range(0, len(live), 10) for alert in watch.update(live[first : first + 10])]
table = pd.DataFrame(
    [(each.time, each.kind, ", ".join(each.dim_names)) for each in alerts], columns=["second", "kind", "signals"]
)
table.to_csv("pump.csv", index=False)
print(table.to_string(index=False))

find_anomalies(live, k=1, normal=normal).save("pump.png", series=live, title="What is odd in a pump's run", force=True)
