"""A few lasting states, and the contacts that fail, from coarse amplitudes."""

from gpukit.states.coarse import Coarse
from gpukit.states.contacts import Contacts, Fault, check_contacts
from gpukit.states.counting import Evidence
from gpukit.states.decoding import BOUT, StateFilter, bouts, decode
from gpukit.states.departures import Departure, departures
from gpukit.states.fitting import fit_states
from gpukit.states.measuring import Cells, coarse_amplitudes
from gpukit.states.model import StateModel
from gpukit.states.tables import TableScale

__all__ = [
    "BOUT",
    "Cells",
    "Coarse",
    "Contacts",
    "Departure",
    "Evidence",
    "Fault",
    "StateFilter",
    "StateModel",
    "TableScale",
    "bouts",
    "check_contacts",
    "coarse_amplitudes",
    "decode",
    "departures",
    "fit_states",
]
