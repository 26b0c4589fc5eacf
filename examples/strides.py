"""Labels strides: learns one for each gait from known bouts, and finds them in the same person's next recording."""

from recorded import recorded

from momenti_gpu import find_events, find_patterns, read_series

ORIGIN = (
    "It is the raw data of Smartphone-Based Recognition of Human Activities and Postural Transitions (Reyes-Ortiz et "
    "al. 2015), in the UCI Machine Learning Repository: the six signals of all experiments, end to end."
)
motion = read_series(recorded("data/hapt_imu.npz", ORIGIN), rate=50)
# These bouts of the first experiment were labelled by its authors.
bouts = {
    "level": [(8356, 9250)],
    "downstairs": [(13191, 13846), (14869, 15492)],
    "upstairs": [(14069, 14699), (15712, 16377)],
}

learnt = {
    gait: find_patterns([motion[start:end] for start, end in rows], ("800ms", "1600ms"), k=1).patterns[0]
    for gait, rows in bouts.items()
}
later = motion[20598:39884]
strides = find_events(later, learnt)

print(strides)
strides.save("strides.csv", force=True)
strides.save("strides.png", series=later, title="Strides, labelled by gait in a new recording", force=True)
