"""The findings that are no faults. Their samples stay as they are."""

# These are no signal, and teach nothing.
PADDING, REFERENCE = "padding", "reference"
CLIPPED_BEATS, PAUSE = "clipped beats", "pause"
# Why a stretch that stands out may be signal all the same.
RHYTHMIC, TRANSIENT, SHARED, UNUSUAL = "rhythmic", "transient", "shared", "unusual"
SUSPECT = (RHYTHMIC, TRANSIENT, SHARED, UNUSUAL)
KEPT = (CLIPPED_BEATS, PAUSE, *SUSPECT)  # real signal, as far as anybody knows
