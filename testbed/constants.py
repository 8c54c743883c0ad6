"""The solver's constants that were chosen by trial, and not derived."""

STREAM_ONLY = (
    "MEMORY", "WARM_TOLERANCE", "WARM_COOLING", "LIKE_USUAL", "LINEAR_ENERGY",
)  # fmt: skip
TRIED = (
    "FALSE_ALARM", "ANNEALING", "START_NOISE", "MANY_OBSERVATIONS", "WEIGHT_RATE", "DOUBTFUL",
    "WIDTH_RATIO", "REFITS", "MOST_REPAIRS", "STRIDE", "PATIENCE", "MOST_WEIGHT", "MOST_RISE",
    "MOST_MOVE", "NEGLIGIBLE", "FALLING", *STREAM_ONLY,
)  # fmt: skip
