"""Every calibration constant behind an interval, a verdict or a claim, each with its reason.

docs/confidence.md gives the formulas in which they appear. `scripts/benchmark claims` measures their effect.
"""

# The split of the risk

LOOK_WEIGHTS = 0.1, 0.2, 0.2, 0.15, 0.1
"""The shares of the risk for looks 0 to 4. Later looks share the rest as 1/2, 1/6, 1/12 and so on."""
BOUND_SHARE = 0.5
"""The share of a look's risk that goes to the bound. The rest goes to the tests of designs."""
BOUND_SHARE_WITHOUT_TARGETS = 0.9
"""The bound's share for an objective without targets. Only the objective's interval needs the rest."""
MISS_ON_A_BATCH = 0.55
"""The chance that a design at its limit misses on one sample: one half, and a little more for skew."""
RACE_RISK = 0.02
"""The risk of dropping a better design at each stage of a race. No claim rests on a race."""

# When a mean is close enough to normal

FEWEST_FOR_A_TEST = 30
"""The fewest replicates on which a design may be confirmed."""
COCHRAN = 25
"""A mean is near normal with at least COCHRAN * g^2 replicates of skewness g (Cochran's rule)."""
MOST_FOR_SKEW = 2000
"""The most replicates that Cochran's rule may ask for. Widening the interval covers the remaining skew."""
MILD_SKEW = 1.0
"""Up to this skewness, a bound may use a few replicates. Beyond it, Cochran's rule applies."""
HINT_OF_SKEW = 0.5
"""A few runs of a heavy tail look mild, so a skewness above this is measured again on more replicates."""
SUSPECT_SKEW = 0.75
"""Above this skewness, the verdict on a user's simulator needs `FOR_UNKNOWN_TAIL` replicates."""
FOR_UNKNOWN_TAIL = 240
"""The replicates on which the skewness of an unknown tail is measured."""
FAR_FROM_LIMIT = 3
"""The rule for skew is waived if the limit is over this many deviations of one replicate from the mean."""
WITH_JOBS = 30
"""The number of replicates that must contain jobs for a metric, if some replicates contain none."""
SPARE_FOR_JOBS = 1.5
"""A safety factor on the number of replicates that is expected to give `WITH_JOBS` replicates with jobs."""
FOR_A_CLOSE_CALL = 6
"""A long test has this multiple of Cochran's number of replicates, which is too few for a close call."""
RARER_OUTCOMES = 10
"""How often the rarer outcome of a 0/1 metric must be expected, for a design that is at its limit."""

# Margins for outcomes that no replicate has shown. Each is the rule of three's chance times an assumed size.

UNSEEN_LOPSIDED = 1.5
"""In a test of a user's simulator, the size is this many times (maximum + minimum - 2 mean) of the values."""
UNSEEN_BURST = 10
"""In a test of a built-in model, the size is this many jobs, since late or lost jobs come in bursts."""
UNSEEN_DEVIATIONS = 0.5
"""In a bound, the size is this many standard deviations of the reference design. It was tuned for n = 4."""
UNSEEN_TYPICAL = 0.2
"""Scales down the margin, which was tuned for n = 4, since typical values have at least 16 replicates."""

# Rare events

OFTEN_ENOUGH = 60
"""How often a rare event that the study declares must be expected in all the replicates together."""
FOR_DEADLOCK = 2000
"""The number of replicates in which to look for a deadlock, if the budget allows."""
DRAWS_TO_CONFIRM = 600
"""The draws of each random input that a confirmed design must have seen. A user's simulator counts as one
draw a run. A test with a tail of 0.25% then sees any outcome that 1 run in 100 has."""
REPLICATIONS_FOR_RIVALS = 6000
"""The designs that a bound might discard share these replications, up to `DRAWS_TO_CONFIRM` draws each."""
OUTLIER_DEVIATIONS = 4
"""A resampled value is a rare event if it lies more than this many standard deviations from the mean."""
OUTLIER_SHARE = 0.5
"""Among durations, outliers must also carry this share of the variance. The interval allows for the rest."""
SELDOM = 0.1
"""A duration that a run draws less often than this, such as one set-up among many, is a rare event."""
FEW_TIMES = 3
"""An event or arrival with fewer occurrences in the first replicate is judged by its distribution."""
NEARLY_CERTAIN = 0.9
"""An event that occurs in at least this share of runs is not rare."""
NEGLIGIBLE_CHANCE = 1e-6
"""An event with a smaller chance per run is ignored, since no test could be long enough to see it."""
VISIBLE_BIAS = 0.05
"""A start-up that changes a target by less than this share of its value gets no warning."""
NEGLIGIBLE_DELAY = 1e-4
"""A duration below this share of a station's sum of squared durations adds little waiting, and is ignored."""

# Typical values

GROUPS = 32
"""Replicates are first added up in this many groups, which saves time and loses little."""
FEWEST_HALVES, MOST_HALVES = 1000, 100_000
HALVES_IN_THE_TAIL = 4
"""There are enough random halves for at least this many to lie beyond the limit."""

# Estimated inputs

MISSES_ALLOWED = 4
"""A test has enough plausible systems for a confirmed design to miss in this many: 199 systems at 95%."""
FEWEST_IN_A_TEST, FEWEST_IN_A_PILOT = 199, 79
"""At a lower confidence the numbers of systems stay at these, and more misses are allowed."""
RERUN_AT_FULL_LENGTH = 12
"""If the runs of a test were shortened, this many of its worst systems are rerun at full length."""
MOST_PLAUSIBLE_TESTS = 4
"""The most tests. Up to this number, a design that passes keeps within the error rate of a single test."""
TIMES_THE_DATA, ENOUGH_DRAWS = 4, 20_000
"""A plausible system starts with `TIMES_THE_DATA` draws per observation of an input, up to `ENOUGH_DRAWS`."""
SHORTEST_RUN = 10_000
"""A long run may be shortened to this many draws of its most frequent input, or to `TIMES_THE_DATA`."""
MOST_SHORTENING_BIAS = 0.6
"""A run is not shortened if that improves a target by this many standard deviations among the systems."""
MOST_NOISE = 0.75
"""If noise is more than this share of the variance among systems, they get four times the replicates."""
RARE_IN_A_SYSTEM = 3
"""The expected occurrences of each declared rare event that the replicates of one system should have."""
MOST_DRAWS_FOR_NOISE = 2.5e5
"""The most random times that a system is given for the sole purpose of reducing noise."""
MOST_DRAWS_IN_A_SYSTEM, MOST_RUNS = 1e6, 256
"""The most random times and replicates in one system. The noise that remains only widens the claim."""
