"""Every constant that shapes an answer.

Each is either derived where it stands, or is marked *tried*: `python -m benchmarks constants` runs
scenes with half and with double of it, and docs/results.md has the outcome. Code
reads them as `constants.NAME`, so that the benchmark can change them.
"""

# ---- The model

# The chance that a test fires on a healthy node. Tried.
FALSE_ALARM = 0.005
# Iterations over which the odds of an index being in use fall from even to 1:n. Tried.
ANNEALING = 16.0
# The noise to start from while it is unknown, as a share of y's energy. Tried.
START_NOISE = 0.01
# The observations of each index from which that start rises again. Tried.
MANY_OBSERVATIONS = 16.0
# The share of the way by which an index's weight follows its presence in one iteration. Tried.
WEIGHT_RATE = 0.25
# The presence under which an index is left out of x, which so stays sparse. Tried.
DOUBTFUL = 0.1
# Half-widths of the windows in which neighbours predict an index, and the strengths ν of that
# prediction. They are grids, and the evidence weighs their points. The widths' ratio is tried.
WIDTH_RATIO = 3.0
WIDTHS = 4
STRENGTHS = (0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 128.0, 256.0)
# Likewise a grid: the chance that an index that was in use is so again.
PERSISTENCE = (0.0, 0.5, 0.9)
# Frames that a node's running means look back over. Tried.
MEMORY = 16.0
# Adjacent columns that overlap by more than this lie within each other's half-power beam, so
# their γ are alike whatever the signal is.
UNRESOLVED = 0.5
BEAM_CLUTTER = 2.0  # their τ/σ², as m/(m − k) is for k = m/2; 1/s would count a peak's own beam
MOMENTUM = 0.9  # of log γ among such columns, which makes a steady move ten times as fast
LAST_RISE = 0.5  # of the log evidence, that a stop may forgo there: one standard error's worth
# Steps in which a node fits its own noise and scale to the final γ. Tried.
REFITS = 4
# The most indices that a node adds by itself. Tried.
MOST_REPAIRS = 4
# A fit is poor when the error is half of the signal's energy. Where the model leaves some of y
# unexplained, or has a tail, half of its amplitude is enough. A definition: it changes no x.
POOR_ERROR = 0.5
# An index is one node's own when that node supplies this much of the network's energy there: the
# others then have half of its amplitude at most. Also a definition.
OWN_SHARE = 0.8

# ---- A stream of compressible frames

# The correlation of a frame's log spectrum with the usual one, from which the usual one was a good
# start, so that the steps taken while the stop spreads are enough. Tried.
LIKE_USUAL = 0.5
# The z up to which an offer grows in proportion, and then as its logarithm. Tried.
LINEAR_ENERGY = 16.0

# ---- Own levels

# Real snapshots from which a sensor fits its own levels from the start. A level is then known to
# within √(2/128), an eighth, which costs x under 0.1 dB.
MANY_SNAPSHOTS = 128
# The log odds against a sensor's hearing an index that is in use. It sets how little a sensor
# that hears nothing counts. The threshold follows from it, so the false alarms do not.
HEARING_COST = 2.0
# Times that a sensor fits its levels to a new support; then its offer stands, and the solve ends.
MOST_SEARCHES = 8
# The evidence has settled when no index moves by this share of its way to the threshold.
SETTLED_SHARE = 0.5

# ---- Track mode: what a node may risk without asking the network. Definitions.

# The chance that an answer rests on the wrong support, or that an index is added in error.
UNSURE = 0.05
# The error that a round would remove, over the error that would remain: ½ dB in the long run.
DOUBT_PER_FRAME = 0.125

# ---- Locating talkers

SPEED_OF_SOUND = 343.0  # m/s, in air at 20 °C
# The share of a cell's energy that comes from elsewhere than its talker: where the direct sound
# prevails, and where echo has scattered it. Both were chosen on the benchmark's rooms.
DIRECT_MISMATCH = 0.02
ECHO_MISMATCH = 0.15
# The most evidence that a talker's echo gives another place, as a share of its own. Chosen so too.
ECHO_SHARE = 1 / 5
# The evidence that diffuse noise may give a point beyond chance, for each cell of a run. Chosen on
# circles of four and eight microphones; a short line of them can exceed it.
UNEVEN_NOISE = 1 / 150

# ---- Safeguards of the iteration. All are tried.

STRIDE = 0.85  # of a full Newton step
PATIENCE = 40.0  # iterations after which the stride shrinks, so that no cycle can last
MOST_WEIGHT = 4.0  # of one node's vote against a typical node's, and its inverse the least
# A vote is χ²₁ − 1, and 1.4% of votes pass this cap. 6% would pass half of it, which biases γ.
MOST_RISE = 5.0  # of one node's vote. Alone, it cannot hold z above 1 + this/(L − 1)
MOST_MOVE = 1.5  # of a logarithm in one iteration: a fall of γ, or one node's pull on a level
NEGLIGIBLE = 2.0  # times the clutter: below it, γ's relative change no longer counts
FALLING = 8  # iterations of a cold start in which γ mostly falls, and nodes need not agree closely
WARM_TOLERANCE = 20.0  # a warm start need only show that the support stands, so --tol is wider
WARM_COOLING = 0.6  # and narrows by this at each checkpoint

# ---- In a fault only

# Tolerances within which a node stops when its neighbours have. Either way it gets their γ or
# its own, which differ by no more than this.
NEARLY_SETTLED = 5.0

# ---- Fixed by the paper (Khanna and Murthy, arXiv:1507.02387)

PAPER_START = 1e-3  # of γ
PAPER_THRESHOLD = 4.0  # times the noise variance, for an index to be in the support

# ---- Fixed by version 1 of the protocol: bridges of every release apply them

PROBE_EVERY = 4  # iterations from one look at the pruned indices to the next
PRUNE_BELOW = 0.03  # times the clutter τ
PRUNE_BELOW_FLAT = 0.15  # or times τ·m/n, where a flat γ sits, if that is lower

# ---- Guards of the arithmetic, far from any value that matters

LEAST_NOISE = 1e-10  # of y's energy: six digits above the rounding of doubles
LEAST_GAMMA = 1e-6  # of the noise, or of other indices' γ where a node's column is zero
