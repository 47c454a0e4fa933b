import pytest

from gpukit.methods.statemap.page.sections import write_report
from gpukit.methods.statemap.summary import summarise
from tests.report.handmade import awkward_run


@pytest.fixture(scope="package")
def reported(tmp_path_factory):
    """The folder, labels and recording of `awkward_run`, with its report written."""
    folder, labels, recording = awkward_run(tmp_path_factory.mktemp("report"))
    summarise(folder, recording)
    write_report(folder)
    return folder, labels, recording
