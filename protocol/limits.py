"""Caps that bound what a peer can make an agent hold. Listed in docs/protocol.md."""

MAX_N = 1_000_000
MAX_SITES = 10_000
MAX_TEXT = 2_000
MAX_MESSAGE_BYTES = 16 * 2**20
MAX_QUEUED_MESSAGES = 64  # per connection and direction
MAX_RESULT_BYTES = 2**31
CHUNK_BYTES = 2**20
LAST_FRAME = 2**53
END_OF_FRAME = 2**31  # the exchange number of a node that has finished its frame
KEY_BYTES = 32  # of a masking key
LONGEST_PAUSE = 86_400  # seconds for which an agent may say that it will be silent

# Of a Summary.
SUMMARY_BINS = 256  # of γ, or of bearings
SUMMARY_SIDE = 32  # cells along each side of a room
SUMMARY_POINTS = 32  # microphones, and talkers
SUMMARY_RANGE_DB = 60  # from γ's peak down to a level of 0
