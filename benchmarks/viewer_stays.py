"""Whether the viewer's two lists lead to the seizures of simulated stays.

    python benchmarks/viewer_stays.py [STAY ...]

Without folders, five stays are simulated. Maps are fitted with the diary's seizures withheld: on
all three nights, and on the first alone. Both lists come from the coarse amplitudes, whatever the
map, so that is kept small.
"""

import sys
import tempfile
from pathlib import Path

import gpukit
from gpukit.methods.statemap.states.stored import RunStates
from gpukit.stay import Stay

QUIET = {"report": False, "progress": False, "workers": 1}
SMALL = {"preset": "robust", "rate": 1, "train_size": 400, "sigma": 2} | QUIET


def seizures_of(result):
    events = result.events
    own = events[events.label.str.strip().str.lower().isin(["seizure", "sz"])]
    return own[["onset", "duration"]].to_numpy().tolist()


def rank(seizure, stretches):
    """Of the first stretch that shares half of its own length, or of the seizure's, with it."""
    onset, length = seizure
    for place, (start, duration) in enumerate(stretches, 1):
        if min(onset + length, start + duration) - max(onset, start) > min(length, duration) / 2:
            return place
    return None


def unusual_ranks(result):
    """Each seizure's rank among the unusual stretches of its night."""
    listed = [(one["start"], one["duration"]) for one in RunStates.required(result.path).unusual()]
    return [
        rank(seizure, [one for one in listed if abs(one[0] - seizure[0]) < 7200])
        for seizure in seizures_of(result)
    ]


def similar_ranks(result, share):
    """With the middle `share` of each seizure as the query, the worst rank of the other three."""
    seizures, worst = seizures_of(result), []
    for onset, length in seizures:
        found = result.similar(onset + length * (1 - share) / 2, length * share, 200)
        listed = found[["start", "duration"]].to_numpy()
        worst.append(max(rank(one, listed) or 999 for one in seizures if one[0] != onset))
    return worst


def score(stay):
    diary, nights = stay / "diary.csv", sorted(stay.glob("night*"))
    whole = gpukit.run(nights, events=diary, withhold=["seizure", "sz"], **SMALL)
    first = gpukit.run(nights[0], events=diary, withhold=["seizure"], **SMALL)
    later = [first.map.apply(night, events=diary, **QUIET) for night in nights[1:]]
    by_night = [place for one in (first, *later) for place in unusual_ranks(one)]
    print(
        f"{stay.name}: unusual {unusual_ranks(whole)}, on the first night's map {by_night}; "
        f"similar {similar_ranks(whole, 1)}, from a sixth of it {similar_ranks(whole, 1 / 6)}",
        flush=True,
    )


def main():
    with tempfile.TemporaryDirectory() as scratch:
        stays = list(map(Path, sys.argv[1:]))
        for subject in () if stays else range(5):
            stays.append(Path(scratch, f"subject-{subject}"))
            Stay(subject).write(stays[-1])
        for stay in stays:
            score(stay)


if __name__ == "__main__":
    main()
