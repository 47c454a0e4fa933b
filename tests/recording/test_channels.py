import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpukit import InputError, read
from gpukit.recording.exclusions import Cause
from tests.recording.writers import after, edf, noise, table

X = noise(8, 1000)
NOT_NEURAL = [
    *["ECG", "EKG1", "POL EKG2", "EEG ECGL-Ref", "ECG1+", "EOG left", "VEOG", "LOC-A2", "EMG Chin"],
    *["DC01", "POL DC03", "DC 4", "TRIG", "Trigger Event", "Status", "STI 014", "MKR1+", "POL $A1"],
    *["STIM1", "Photic", "SpO2", "OSAT", "PR", "Pleth", "Resp nasal"],
    *["ChinZ", "LAT", "RAT", "L-Tib", "Left Leg", "PTAF", "Nasal Pressure", "Thermistor", "CFlow"],
    *["ABD", "THO", "RIP Thorax", "Pulse", "DHR", "Body Position", "Patient Event", "DC1-DC"],
    *["xEKG1", "xAIR1", "Flow Patient", "Pos"],
]
NEURAL = [
    "LOC1",
    "ROC2",
    "PR3",
    "EC2",
    "TEMP1",
    "DCL1",
    "A'1",
    "EEG Fpz-Cz",
    "POL E1",
    "ACC1",
    "STG4",
    *["LAT1", "RAT2-RAT3", "THO4", "ABD 1", "POS2", "RIP1", "MIC3", "PRES1", "LARM2"],
]


def test_names_that_are_and_are_not_neural(tmp_path):
    names = NOT_NEURAL + NEURAL
    recording = read(edf(tmp_path / "a.edf", noise(len(names), 100), names))
    assert recording.channels == NEURAL
    assert list(recording.excluded) == NOT_NEURAL


def test_matching_in_any_order_case_or_padding(tmp_path):
    edf(tmp_path / "a.edf", X[:3, :500], ["Fp1.", "A1", "EEG Cz-Ref"])
    edf(tmp_path / "b.edf", X[2::-1, 500:], [b"CZ\0\0junk", " a01", "FP1"], start=after(5))
    recording = read(tmp_path)
    assert recording.channels == ["Fp1.", "A1", "EEG Cz-Ref"]
    assert_array_equal(recording.read(), X[:3])


def test_repeated_and_nearly_repeated_labels_stay_apart(tmp_path):
    edf(tmp_path / "a.edf", X[:4, :500], ["F1", "F1", "EEG A1-Ref", "POL A1"])
    edf(
        tmp_path / "b.edf",
        X[[3, 0, 1, 2], 500:],
        ["POL A1", "F1", "F1", "EEG A1-Ref"],
        start=after(5),
    )
    recording = read(tmp_path)
    assert recording.channels == ["F1", "F1#2", "EEG A1-Ref", "POL A1"]
    assert_array_equal(recording.read(), X[:4])


def test_channel_that_appears_only_later(tmp_path):
    edf(tmp_path / "a.edf", X[:4, :500])
    edf(
        tmp_path / "b.edf", X[[4, 0, 1, 2, 3], 500:], ["B1", "A1", "A2", "A3", "A4"], start=after(5)
    )
    recording = read(tmp_path)
    expected = X[:5].copy()
    expected[4, :500] = np.nan
    assert recording.channels == ["A1", "A2", "A3", "A4", "B1"]
    assert_array_equal(recording.read(), expected)
    assert "a.edf: channels B1 are missing" in recording.warnings[0]


def test_files_without_a_common_channel(tmp_path):
    edf(tmp_path / "a.edf", X[:1], ["A1"])
    edf(tmp_path / "b.edf", X[1:2], ["B1"])
    with pytest.raises(InputError, match=r"b\.edf.*no channel.*a\.edf"):
        read(tmp_path)


def test_unnamed_files_must_agree_in_number_of_channels():
    with pytest.raises(InputError, match="array 2 has 7 channels without names"):
        read([X, X[1:]], 100)


@pytest.fixture
def spoiled():
    x = np.random.default_rng(0).normal(0, 50, (12, 200_000))
    x[1] = 12.5
    x[2] = np.nan
    x[3] = x[0]
    x[4, ::100] += 20_000
    x[5] = np.arange(200_000) // 700 % 3
    x[6, 3000:] = 0  # Drops out for good.
    x[7, :101_500] = x[7, 103_000:] = np.nan  # Alive only between two windows of the first look.
    x[8, 50_000:70_000] *= 100  # A seizure.
    x[9] *= 1000
    return x


def test_samples_rule_channels_out(spoiled):
    reasons = read(spoiled, 500).excluded
    assert list(reasons) == ["ch2", "ch3", "ch4", "ch5", "ch6"]
    words = ["flat", "no values", "copy of ch1", "stimulation", "trigger"]
    assert all(word in reason for word, reason in zip(words, reasons.values(), strict=True))


def test_a_reason_is_plain_text_and_has_a_cause(spoiled):
    recording = read(spoiled, 500, exclude="ch10")
    assert {type(reason) for reason in recording.excluded.values()} == {str}
    assert recording.excluded_as(Cause.DEAD) == ["ch2", "ch3"]
    assert recording.excluded_as(Cause.FAULTY) == ["ch4", "ch5"]
    assert recording.excluded_as(Cause.NOT_NEURAL, Cause.UNWANTED) == ["ch6", "ch10"]


def test_a_file_that_calls_all_channels_implanted_is_believed_only_of_possible_shafts():
    import mne

    names = ["A1", "DC1", "STIM2", "ECG", "TRIG", "Nasal Pressure"]
    raw = mne.io.RawArray(1e-6 * X[:6], mne.create_info(names, 100, "seeg"), verbose="error")
    recording = read(raw)
    assert recording.channels == names[:3]
    assert recording.excluded_as(Cause.SLEEP_SENSOR) == ["Nasal Pressure"]


def test_railing_and_clipping_are_not_stimulation():
    x = np.random.default_rng(0).normal(0, 30, (8, 4000))
    x[0, 1000:3000] = x[1, 1000:1040] = x[1, 2500:2540] = 3e4
    x[2, 500:] = np.clip(1e6 * np.sin(np.arange(3500) / 5), -3e4, 3e4)
    assert read(x, 200).excluded == {}


def test_a_drift_that_ends_flat_is_not_stimulation():
    x = np.random.default_rng(0).normal(0, 3, (8, 1024))
    x[0] = np.random.default_rng(1).normal(200, 150, 1024).cumsum()
    x[:, 400:] = x[:, 399:400]
    assert read(x, 128).excluded == {}


def test_user_overrules(spoiled, tmp_path):
    assert read(spoiled, 500, channels="ch4,CH2, ch1").channels == ["ch1", "ch2", "ch4"]
    assert read(spoiled, 500, channels=["ch1*"], exclude="ch11").channels == ["ch1", "ch10", "ch12"]
    assert read(spoiled, 500, exclude=["ch1"]).channels[0] == "ch4"
    assert read(edf(tmp_path / "a.edf", X[:2], ["A1", "ECG"]), channels="*").excluded == {}
    with pytest.raises(InputError, match=r"'ch13', which --exclude"):
        read(spoiled, 500, exclude="ch13")
    with pytest.raises(InputError, match=r"no channel left.*--channels"):
        read(np.zeros((2, 500)), 100)


def test_contact_that_flickers_by_one_step_is_dead(tmp_path):
    assert read(edf(tmp_path / "a.edf", [X[0], X[1], X[2] > 0])).excluded == {"A3": "dead: flat"}


@pytest.mark.parametrize(
    ("rates", "expected"),
    [
        ({"A1": 100, "A2": 100, "A3": 200}, 100),
        ({"A1": 100, "A2": 200}, 200),
        ({"A1": 100, "ECG1": 400, "ECG2": 400}, 100),
        ({"A1": 100, "flat1": 800, "flat2": 800}, 100),
        ({"A1": 200, "flat1": 1, "flat2": 1}, 200),
    ],
)
def test_rate_is_the_commonest_of_the_channels_kept(tmp_path, rates, expected):
    signals = [noise(1, 5 * r, i)[0] * ("flat" not in n) for i, (n, r) in enumerate(rates.items())]
    recording = read(edf(tmp_path / "a.edf", signals, rates, sfreq=rates["A1"]))
    assert (recording.sfreq, recording.n_samples) == (expected, 5 * expected)
    assert recording.channels == [name for name in rates if name.startswith("A")]


def test_average_is_over_the_channels_kept(tmp_path):
    path = edf(tmp_path / "a.edf", X[:4], ["A1", "A2", "ECG", "A3"])
    kept = X[[0, 1, 3]]
    assert_allclose(read(path, reference="average").read(), kept - kept.mean(0), atol=1e-4)


def test_bipolar_pairs(tmp_path):
    names = ["A10", "A'1", "A8", "EEG A9-Ref", "A'2", "A12", "B 01", "B 02", "B 03", "B 04", "A1"]
    x = noise(len(names), 300)
    x[8] = 0
    rows = [["name", "x", "y", "z", "anatomy"], ["A9", 0, 0, 0, ""], ["a10", 2, 4, 6, "insula"]]
    path = edf(tmp_path / "a.edf", x, names)
    recording = read(path, reference="bipolar", electrodes=table(tmp_path / "e.csv", rows))
    assert recording.channels == ["A'1-A'2", "A8-A9", "A9-A10", "B 01-B 02"]
    assert_array_equal(recording.read(), x[[1, 2, 3, 6]] - x[[4, 3, 0, 7]])
    assert list(recording.excluded) == ["A12", "B 03", "B 04", "A1"]
    assert recording.electrodes["A9-A10"].position == (1, 2, 3)
    assert recording.electrodes["A9-A10"].anatomy == "insula"


@pytest.mark.parametrize("names", [["A1-A2", "A1-A3"], ["A1-2", "A1-3"], ["Fz", "Cz"]])
def test_bipolar_without_shafts(tmp_path, names):
    with pytest.raises(InputError, match="bipolar"):
        read(edf(tmp_path / "a.edf", X[:2], names), reference="bipolar")


@pytest.mark.parametrize("fault", [np.nan, 3000.0])
def test_a_dropout_stays_visible_under_a_reference_and_spoils_no_other_channel(fault):
    x = X.copy()
    x[0, 400:430] = fault
    average, bipolar = (read(x, 100, reference=name) for name in ("average", "bipolar"))
    for recording in (average, bipolar):
        whole = recording.read()
        assert_array_equal(whole[0, 400:430], np.full(30, fault * 0))
        assert_array_equal(np.hstack([recording.read(0, 402), recording.read(402)]), whole)
    rest = X[1:, 400:430]
    assert_allclose(average.read(400, 430)[1:], rest - rest.mean(0), atol=1e-4)


def test_saved_map_applies_when_a_few_channels_died(tmp_path):
    x = X.copy()
    x[1] = 0
    names = ["a4", "A3", "A2", "A1", "ECG", "B1", "B2", "B3"]
    recording = read(edf(tmp_path / "a.edf", x, names))
    aligned = recording.aligned_to(["A1", "A2", "A3", "A4", "ECG"])
    assert (aligned.channels, aligned.absent) == (["A1", "A2", "A3", "A4", "ECG"], ["A3"])
    assert_array_equal(aligned.read(), [x[3], x[2], np.full(1000, np.nan), x[0], x[4]])
    assert "A3" in aligned.warnings[-1]
    assert aligned.excluded["B1"] == "not in the map"
    with pytest.raises(InputError, match=r"other channels.*A3, C1.*a\.edf"):
        recording.aligned_to(["A1", "A2", "A3", "A4", "C1"])


@pytest.mark.parametrize("reference", ["average", "bipolar"])
def test_alignment_under_a_reference(reference):
    fitted = read(X[:6], 100, reference=reference)
    later = read(np.vstack([X[:5], np.zeros(1000), X[6:]]), 100, reference=reference)
    aligned = later.aligned_to(fitted.channels)
    assert aligned.absent == fitted.channels[-1:]
    assert np.isnan(aligned.read()[-1]).all()
    assert_allclose(aligned.read()[:-1], read(X[:5], 100, reference=reference).read(), atol=1e-4)
