"""The methods besides the state map, from Python. Their keywords are their commands' flags."""

from gpukit.api.analysis import Analysis, analyse
from gpukit.engine.options import takes
from gpukit.methods import declared
from gpukit.store.folder import Where


@takes(declared("curves").options)
def cluster_curves(
    recording: object,
    out: Where | None = None,
    *,
    report: bool = True,
    progress: bool = True,
    **options: object,
) -> Analysis:
    """Cluster the channels in each window by their curves, and the windows by those groupings.

    Parameters
    ----------
    recording : Recording, or anything that `gpukit.read` takes
    out : path or URL, optional
        The same call resumes there. By default a temporary folder, which goes with the result.
    report, progress : bool
        Whether to write report.html, and to show progress on stderr.
    **options

    Returns
    -------
    Analysis
        With `time` (n_windows,) in seconds, `state` (n_windows,) from 1, and `channel_cluster`
        (n_windows, n_channels).

    Examples
    --------
    >>> signal = np.random.default_rng(0).normal(0, 20, (6, 1000))
    >>> found = gpukit.cluster_curves(signal, sfreq=100, window=0.5, states=2, report=False)
    >>> found["channel_cluster"].shape
    (39, 6)
    """
    return analyse("curves", recording, out, report, progress, options)


@takes(declared("microstates").options)
def microstates(
    recording: object,
    out: Where | None = None,
    *,
    report: bool = True,
    progress: bool = True,
    **options: object,
) -> Analysis:
    """Find the graphs of phase locking that follow an event in turn, and test them.

    Parameters
    ----------
    recording : Recording, anything that `gpukit.read` takes, MNE Epochs, or a list of those
    out : path or URL, optional
        The same call resumes there. By default a temporary folder, which goes with the result.
    report, progress : bool
        Whether to write report.html, and to show progress on stderr.
    **options

    Returns
    -------
    Analysis
        With `time` (n_times,) in seconds from the event, `state` (n_times,) from 1, and `template`
        (n_states, n_pairs).

    Examples
    --------
    >>> import mne
    >>> trials = np.random.default_rng(0).normal(0, 2e-5, (20, 5, 500))
    >>> epochs = mne.EpochsArray(trials, mne.create_info(5, 250, "eeg"), tmin=-0.7, verbose=False)
    >>> gpukit.microstates(epochs, states=2, controls=0, report=False)["template"].shape
    (2, 10)
    """
    return analyse("microstates", recording, out, report, progress, options)


@takes(declared("network").options)
def network(
    recording: object,
    out: Where | None = None,
    *,
    report: bool = True,
    progress: bool = True,
    **options: object,
) -> Analysis:
    """Which channels drive the others, moment by moment.

    Parameters
    ----------
    recording : Recording, or anything that `gpukit.read` takes
    out : path or URL, optional
        The same call resumes there. By default a temporary folder, which goes with the result.
    report, progress : bool
        Whether to write report.html, and to show progress on stderr.
    **options

    Returns
    -------
    Analysis
        With `time` (n_steps,) in seconds and `centrality` (n_steps, n_channels), or with `event`
        their likes about the events. docs/networks.md lists the variables.

    Examples
    --------
    >>> signal = np.random.default_rng(0).normal(0, 20, (4, 3000))
    >>> gpukit.network(signal, sfreq=300, report=False).dataset.sizes["channel"]
    4
    """
    return analyse("network", recording, out, report, progress, options)


@takes(declared("decode").options)
def decode(
    recording: object,
    out: Where | None = None,
    *,
    report: bool = True,
    progress: bool = True,
    **options: object,
) -> Analysis:
    """Decode the classes of `event`, or a continuous `target`, from band power.

    Parameters
    ----------
    recording : Recording, or anything that `gpukit.read` takes
    out : path or URL, optional
        The same call resumes there. By default a temporary folder, which goes with the result.
    report, progress : bool
        Whether to write report.html, and to show progress on stderr.
    **options

    Returns
    -------
    Analysis
        With held-out accuracies for classes, and predictions (n_steps, n_targets) for a target.
        docs/decoding.md lists the variables.

    Examples
    --------
    >>> recording = gpukit.read(np.random.default_rng(0).normal(0, 20, (4, 9000)), sfreq=300)
    >>> found = gpukit.decode(recording, target=recording.channels[-1], step=0.1, report=False)
    >>> len(found.dataset.attrs["channels"])
    3
    """
    return analyse("decode", recording, out, report, progress, options)
