"""The papers' pipelines for MODMA, on generated files of its layout, with few channels and little training."""

import shutil
from pathlib import Path

import mne
import numpy as np
import pytest
import soundfile
from conftest import ROOT
from scipy import io
from test_cohorts import PEOPLE, modma_sheet, noise, voice

FEW = "channels=[E22, E9, E24, E124, E52, E92]"
# It stands in for Whisper: "I am tired".
RECOGNISER = r"""while read -r path; do
  printf '{"audio": "%s", "words": [{"word": "我很累", "start": 1, "end": 2}]}\n' "$path"
done"""


@pytest.fixture
def modma(neurolake):
    eeg, audio = neurolake.folder / "modma-128", neurolake.folder / "modma-audio"
    for folder in [eeg, audio]:
        folder.mkdir()
        modma_sheet(folder, folder.name)
    shutil.copy(Path(mne.__file__).parent / "channels/data/montages/GSN-HydroCel-129.sfp", eeg)
    for person in PEOPLE:
        signal = np.r_[noise(person, 128, 7500) + 9000, np.zeros((1, 7500))]
        io.savemat(eeg / f"0201000{person}rest 20150416 1017..mat", {f"a0201000{person}rest": signal, "samplingRate": 250})
        # As in MODMA, not everyone has spoken.
        if person > 0:
            (audio / f"0201000{person}").mkdir()
            soundfile.write(audio / f"0201000{person}/01.wav", voice(person, 44100, 5), 44100, "PCM_24")

    def run(name, *settings):
        options = [f"--set={setting}" for setting in ["folds=2", *settings]]
        neurolake("run", ROOT / f"pipelines/modma-{name}.yaml", "--lake", ".lake", *options)
        assert neurolake.sql(".lake", "SELECT * FROM problems WHERE severity = 'error'") == []
        tested = "SELECT model, count(probability) AS n FROM subject_predictions WHERE role = 'test' GROUP BY 1"
        return {row["model"]: row["n"] for row in neurolake.sql(".lake", tested)}

    return run


def test_elpg_dtfs(neurolake, modma):
    assert modma("elpg-dtfs", "data=modma-128", FEW, "training={epochs: 1}") == {"elpg_dtfs": 10, "baseline": 10}
    levels = neurolake.sql(".lake", "SELECT DISTINCT level FROM comparison ORDER BY 1")
    assert [row["level"] for row in levels] == ["sequence/window", "subject"]


def test_spectrogram_fusion(modma):
    tested = modma("spectrogram-fusion", "data=.", "weights=random", "length=20s", "channels=[E22]")
    assert tested == {"spectrogram_fusion": 10, "eeg_branch": 10, "eeg_baseline": 10, "audio_branch": 9, "audio_baseline": 9}


def test_interview_transformer(neurolake, modma):
    (neurolake.folder / "hear.sh").write_text(RECOGNISER)
    encoder = ROOT / "tests/reference/tiny-bert"
    settings = ["data=.", FEW, "top=4", "size=small", "training={epochs: 1}", "recogniser=[sh, hear.sh]", f"encoder={encoder}"]
    tested = modma("interview-transformer", *settings)
    assert tested == {"interview_transformer": 10, "eeg_baseline": 10, "audio_baseline": 9, "text_baseline": 9}
    assert neurolake.sql(".lake", "SELECT DISTINCT text FROM windows WHERE text IS NOT NULL") == [{"text": "我很累"}]
