"""Figures of task states. The numbers in brackets are those of Newman (2016)."""

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gpukit.plots.layouts import Floats, Labels, Names
from gpukit.plots.networks import LAG, extent
from gpukit.plots.style import GREY, INK, colour_of, half, literal, panels, tidy


def stability(counts: Labels, disagreement: Floats, null: Floats) -> Figure:
    """How much two halves' clusterings disagree, for each number of states (6.3).

    Parameters
    ----------
    counts : int array (counts,)
    disagreement, null : arrays (counts, repeats)
        1 − NMI, for the data and for a Gaussian. `gpukit.networks.task_states` gives all three.

    Returns
    -------
    Figure

    Examples
    --------
    >>> from gpukit.plots import task_states
    >>> data, null = np.random.default_rng(0).random((2, 3, 10))
    >>> figure = task_states.stability(np.array([2, 3, 4]), data, null)
    """
    figure, ax = half("number of states", "disagreement of two halves (1 − NMI)")
    ax.boxplot(
        disagreement.T, positions=counts, medianprops={"color": colour_of(2), "linewidth": 2}
    )
    if null.size:
        ax.plot(counts, np.median(null, axis=1), "o--", color=GREY, label="Gaussian, no states")
        ax.legend(frameon=False, fontsize=9)
    ax.set_ylim(-0.03, 1.03)
    return figure


def trial_states(
    labels: Labels, times: Floats, titles: Names, responses: Floats | None = None
) -> Figure:
    """Each trial's state against time (6.4, 6.9).

    Parameters
    ----------
    labels : int array (panels, trials, times)
        From 1.
    times : array (times,)
        Seconds from the event.
    titles : list of str
        One for each panel.
    responses : array (trials,), optional
        Seconds from the event. Trials are sorted by them, and they are marked.

    Returns
    -------
    Figure

    Examples
    --------
    >>> from gpukit.plots import task_states
    >>> labels = np.array([[[1, 1, 2], [1, 2, 2]]])
    >>> figure = task_states.trial_states(labels, np.array([0, 0.1, 0.2]), ["k-means"])
    """
    figure, axes = panels(len(labels), 4, 3.6, sharey=True)
    k, trials = int(labels.max()), labels.shape[1]
    order = np.arange(trials) if responses is None else np.argsort(responses, kind="stable")
    colours = ListedColormap([colour_of(state + 1) for state in range(k)])
    for ax, values, title in zip(axes, labels, titles, strict=True):
        image = ax.imshow(
            values[order], aspect="auto", cmap=colours, vmin=0.5, vmax=k + 0.5,
            extent=extent(times, trials), interpolation="nearest",
        )  # fmt: skip
        if responses is not None:
            ax.plot(responses[order], np.arange(trials), color="white", scalex=False, scaley=False)
        tidy(ax, title, LAG).yaxis.set_major_locator(MaxNLocator(integer=True))
    axes[0].set_ylabel("trial")
    figure.colorbar(image, ax=axes, label="state", ticks=range(1, k + 1), pad=0.015)
    return figure


def occupancy(shares: Floats, times: Floats, titles: Names) -> Figure:
    """The share of trials in each state against time (6.5, 6.10).

    Parameters
    ----------
    shares : array (panels, times, states)
        From 0 to 1.
    times : array (times,)
        Seconds from the event.
    titles : list of str
        One for each panel.

    Returns
    -------
    Figure

    Examples
    --------
    >>> from gpukit.plots import task_states
    >>> figure = task_states.occupancy(np.eye(2)[None], np.array([0, 0.1]), ["k-means"])
    """
    figure, axes = panels(len(shares), 2, 2.4, sharey=True)
    for ax, values, title in zip(axes, shares, titles, strict=True):
        lines = [ax.plot(times, row, color=colour_of(at + 1))[0] for at, row in enumerate(values.T)]
        tidy(ax, literal(title), LAG, "share of trials").set_ylim(0, 1.02)
        ax.margins(x=0)
    names = [str(state + 1) for state in range(len(lines))]
    figure.legend(lines, names, title="state", loc="outside right upper", frameon=False)
    return figure


def matches(pairs: Labels, distances: Floats) -> Figure:
    """The distance within each pair of matched states, and their mean (6.7).

    Parameters
    ----------
    pairs : int array (m, 2)
    distances : array (m,)
        In standard deviations. `gpukit.networks.match_states` gives both.

    Returns
    -------
    Figure

    Examples
    --------
    >>> from gpukit.plots import task_states
    >>> figure = task_states.matches(np.array([[1, 2], [2, 1]]), np.array([0.4, 1.1]))
    """
    figure, ax = half("earlier state → this state", "distance (standard deviations)")
    ax.bar([f"{a} → {b}" for a, b in pairs], distances, color=[colour_of(b) for b in pairs[:, 1]])
    ax.axhline(distances.mean(), color=INK, linestyle="--", linewidth=1)
    return figure
