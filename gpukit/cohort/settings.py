"""The options of `gpukit cohort`, besides those of `gpukit run`."""

from dataclasses import dataclass

from gpukit.engine.kinds import SWITCH, TEXT, Labels, OneOf
from gpukit.engine.options import Options, option
from gpukit.methods.statemap.settings import OPTIONS

LEVELS = ("participant", "group")


@dataclass(frozen=True, kw_only=True)
class CohortSettings(Options):
    participant_label: tuple[str, ...] | None = option(
        None, Labels("a participant"), "ID", "Run just these, with or without their 'sub-'."
    )
    shared_states: bool = option(
        False, SWITCH, "", "Find states that mean the same in all. --states then counts these."
    )
    groups: str | None = option(
        None,
        TEXT,
        "COLUMN",
        "Compare the groups in this column of participants.tsv; or the sessions within patients, "
        "by 'session' or by a column of their sessions.tsv.",
    )
    analysis_level: str | None = option(
        None,
        OneOf(*LEVELS),
        "|".join(LEVELS),
        "Only the participants' runs, or only the cohort's page and tables.",
        "both",
        is_flag=False,
    )


COHORT_OPTIONS = CohortSettings.declared() | OPTIONS
#: `plan` takes these, so that a cohort's command can be planned as it stands.
PLANNED = CohortSettings.declared("participant_label", "shared_states", "groups")
