"""Every calibration constant behind an interval, a verdict or a claim, each with its reason.

docs/confidence.md gives the formulas in which they appear. `scripts/benchmark claims` measures their effect.
"""

# The split of the risk

LOOK_WEIGHTS = 0.1, 0.2, 0.2, 0.15, 0.1
"""The shares of the risk for looks 0 to 4. Later looks share the rest as 1/2, 1/6, 1/12 and so on."""
BOUND_SHARE = 0.5
"""The share of a look's risk that goes to the bound. The rest goes to the tests of designs."""
BOUND_SHARE_WITHOUT_TARGETS = 0.9
"""The same for an objective without targets, where only the objective's interval needs the rest."""
MISS_ON_A_BATCH = 0.55
"""The chance that a design at its limit misses on one sample: one half, and a little more for skew."""
RACE_RISK = 0.02
"""The risk of dropping a better design at each stage of a race. No claim rests on a race."""

# When a mean is close enough to normal

FEWEST_FOR_A_TEST = 30
"""The fewest replicates on which a design may be confirmed."""
COCHRAN = 25
"""A mean is near normal from this many times the squared skewness of one replicate (Cochran's rule)."""
MOST_FOR_SKEW = 2000
"""Cochran's rule is capped here, since the widening for skew covers what is left."""
MILD_SKEW = 1.0
"""Up to this skewness, a bound may use a few replicates. Beyond it, Cochran's rule applies."""
HINT_OF_SKEW = 0.5
"""A few runs of a heavy tail look mild, so a skewness above this is measured again on more replicates."""
SUSPECT_SKEW = 0.75
"""Above this skewness, the verdict on a user's simulator needs `FOR_UNKNOWN_TAIL` replicates."""
FOR_UNKNOWN_TAIL = 240
"""The replicates on which the skewness of an unknown tail is measured."""
FAR_FROM_LIMIT = 3
"""A limit that is further than this many standard deviations of one replicate needs no rule for skew."""
WITH_JOBS = 30
"""The replicates that must contain some of a metric's jobs, if not all of them do."""
SPARE_FOR_JOBS = 1.5
"""The replicates that are asked for are this many times those in which `WITH_JOBS` are expected."""
FOR_A_CLOSE_CALL = 6
"""A long test has this many times the replicates of Cochran's rule, which only makes a limit trustworthy."""
RARER_OUTCOMES = 10
"""How often the rarer outcome of a 0/1 metric must be expected, for a design that is at its limit."""

# Outcomes that no replicate has shown. Each margin is the rule of three times the size of such an outcome.

UNSEEN_LOPSIDED = 1.5
"""In a test of a user's simulator, the size is this many times (maximum + minimum - 2 mean) of the values."""
UNSEEN_BURST = 10
"""In a test of a built-in model, the size is this many jobs, since late or lost jobs come in bursts."""
UNSEEN_DEVIATIONS = 0.5
"""In a bound, the size is this many standard deviations of the reference design. It was tuned for n = 4."""
UNSEEN_TYPICAL = 0.2
"""Typical values have at least 16 replicates, so they take this share of the margin for n = 4."""

# Rare events

OFTEN_ENOUGH = 60
"""How often a rare event that the study declares must be expected in all the replicates together."""
FOR_DEADLOCK = 2000
"""The replicates in which to look for a deadlock, as far as they can be afforded."""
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
"""An event or arrival that the first replicate has fewer times than this is judged by its distribution."""
NEARLY_CERTAIN = 0.9
"""An event that at least this share of runs have is not rare."""
NEGLIGIBLE_CHANCE = 1e-6
"""An event that fewer runs than this have is ignored, since no test could wait for it."""
VISIBLE_BIAS = 0.05
"""A start-up that changes a target by less than this share of its value gets no warning."""
NEGLIGIBLE_DELAY = 1e-4
"""Durations add to waiting as their squares do. Below this share of a station's squares, they are ignored."""

# Typical values

GROUPS = 32
"""Replicates are first added up in this many groups, which saves time and loses little."""
FEWEST_HALVES, MOST_HALVES = 1000, 100_000
HALVES_IN_THE_TAIL = 4
"""There are enough random halves for at least this many to lie beyond the limit."""
