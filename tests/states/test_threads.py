"""No result about the states depends on the number of threads."""

from dataclasses import replace

import numpy as np

from gpukit.states import Coarse, check_contacts, decode, fit_states
from gpukit.states.overview import overview


def test_three_threads_give_the_bits_of_one(monkeypatch):
    for module in ("coarse", "fitting", "overview"):
        monkeypatch.setattr(f"gpukit.states.{module}._PIECE_VALUES", 3000)
    monkeypatch.setattr("gpukit.states.hmm._STEPS_A_TASK", 20)
    monkeypatch.setattr("gpukit.states.blocks._SORTED", 500)
    levels = np.random.default_rng(0).normal(3, 0.2, (600, 8, 6))
    levels[200:400, 0, :3] += 1
    levels[300:, 2] -= 4
    levels[50:60] = np.nan
    one, found = Coarse(levels, np.arange(600) + 0.5, 1.0), []
    for coarse in (one, replace(one, threads=3)):
        contacts = check_contacts(coarse)
        model = fit_states(mended := contacts.mend(coarse))
        seen = vars(overview(model, coarse, contacts))
        found.append([vars(contacts), model.arrays(), decode(model, mended), seen])
    assert (model.n_states, len(contacts.faults)) == (2, 1)
    np.testing.assert_equal(*found)
