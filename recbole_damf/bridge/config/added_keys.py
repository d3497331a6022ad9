"""The keys that we add to any model's config. Patches read them, so this file imports nothing slow."""

import os

# Rows are ordered by their times as they were read.
EXACT_TIMES = "exact_times"
# For a stock model: the result keys that are ours, and whether `metrics` named no others.
OUR_METRICS, ONLY_OURS = "our_metrics", "only_our_metrics"
# For the keys that name a pickle: a path at which nobody can put a file.
NO_FILE = f"{os.devnull}/unused"
