"""How often gpukit claims what is not there, and finds what is.

    python -m benchmarks.claims [--short] [--seed N] [WORD ...]

With words, only the claims whose names hold one are run. On a null, "found" is a false claim. On a
planted effect it is the power, and "not found" is a false denial. The status is 1 if a claim is
false in over 10 % of its nulls, if one null stands out, or if the power is under 80 %.
"""

import argparse
import sys

from benchmarks.claims import methods, statemap
from benchmarks.claims.harness import FIRST_SEED, HEADER, Claim, measure

CLAIMS: list[Claim] = [*statemap.CLAIMS, *methods.CLAIMS]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--short", action="store_true", help="a few cases of each, as in CI")
    parser.add_argument("--seed", type=int, default=FIRST_SEED, help="the first seed")
    args = parser.parse_args()
    print(HEADER)
    outcomes = []
    for claim in CLAIMS:
        if any(word in claim.name for word in args.words or [""]):
            outcomes.append(measure(claim, args.short, args.seed))
            print(*outcomes[-1].rows(), sep="\n", flush=True)
    print()
    for outcome in outcomes:
        missed = "; ".join(outcome.faults()) or "targets met"
        print(f"{outcome.name}: {missed} ({outcome.seconds:.0f} CPU-seconds)")
    return int(any(outcome.faults() for outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main())
