"""The claims of `curves`, `microstates`, `network` and `decode`, each on small arrays.

Every claim's name begins with its command.
"""

from benchmarks.claims import of_decode, of_groupings, of_network

CLAIMS = [*of_groupings.CLAIMS, *of_network.CLAIMS, *of_decode.CLAIMS]
