"""The ready pipelines of the public cohorts, on generated files of each one's layout."""

import shutil

import numpy as np
import openpyxl
import pybv
import soundfile
import yaml
from conftest import ROOT
from scipy import io

PEOPLE = range(10)


def noise(person, *shape):
    return 20 * np.random.default_rng(person).normal(size=shape)


def voice(person, rate, seconds):
    time = np.arange(seconds * rate) / rate
    return 0.002 * np.sin(2 * np.pi * (110 + 10 * person) * time) * (1.2 + np.sin(9 * time)) + noise(person, len(time)) * 1e-6


def run(neurolake, name, labelled=10):
    neurolake("run", ROOT / f"pipelines/{name}.yaml", "--set", "data=.", "--lake", ".lake")
    assert neurolake.sql(".lake", "SELECT count(label) AS n, sum(label) AS positive FROM subjects") == [
        {"n": labelled, "positive": 5}
    ]
    assert len(neurolake.numbers(".lake", "SELECT value FROM metrics WHERE value IS NOT NULL")) > 0
    return lambda query: [tuple(row.values()) for row in neurolake.sql(".lake", query)]


def modma_sheet(folder, name):
    workbook = openpyxl.Workbook()
    workbook.active.append(["subject id", "type", "age", "gender", "education（years）", "PHQ-9"])
    for person in [*PEOPLE, 77]:
        workbook.active.append([2010000 + person, ["HC", "MDD"][person % 2], 30, "F", 12, 3, None, "junk"])
    workbook.save(
        folder / yaml.safe_load((ROOT / f"pipelines/{name}.yaml").read_text())["vars"]["sheet"].removeprefix("${data}/")
    )


def test_modma_128(neurolake):
    modma_sheet(neurolake.folder, "modma-128")
    for person in PEOPLE:
        signal = np.r_[noise(person, 128, 2000) + 9000, np.zeros((1, 2000))]
        variables = {f"a0201000{person}rest_20150416mat": signal, "Impedances_0": np.ones((129, 1)), "samplingRate": 250}
        io.savemat(neurolake.folder / f"0201000{person}rest 20150416 1017..mat", variables)
    sql = run(neurolake, "modma-128")
    assert sql("SELECT DISTINCT code FROM problems ORDER BY 1") == [("no_recording",), ("reference_channel",)]
    assert sql("SELECT message LIKE '%: 2010077' FROM problems WHERE code = 'no_recording'") == [(True,)]
    assert len(neurolake.numbers(".lake", "SELECT de_alpha FROM features WHERE channel = 'Cz'")) == 20
    assert sql("SELECT DISTINCT education_years, rate_hz FROM subjects JOIN recordings USING (subject)") == [(12, 250)]


def test_modma_3(neurolake):
    modma_sheet(neurolake.folder, "modma-3")
    for person in PEOPLE:
        np.savetxt(
            neurolake.folder / f"0201000{person}_still.txt", (1000 * noise(person, 2000, 3)).astype("i4").view("u4"), "%d", " "
        )
    assert run(neurolake, "modma-3")("SELECT DISTINCT round(amplitude_uv), channel_names[2] FROM recordings") == [(20, "Fpz")]


def test_modma_audio(neurolake):
    modma_sheet(neurolake.folder, "modma-audio")
    for person in PEOPLE:
        (neurolake.folder / f"0201000{person}").mkdir()
        soundfile.write(neurolake.folder / f"0201000{person}/01.wav", voice(person, 44100, 5), 44100, "PCM_24")
    (neurolake.folder / "02010003/24.wav").write_bytes(bytes(999))
    sql = run(neurolake, "modma-audio")
    assert sql("SELECT path FROM problems WHERE severity = 'error'") == [("02010003/24.wav",)]
    assert sql("SELECT round(pitch_hz), round(loudness_db / 5) FROM features WHERE subject = '02010002'") == [(130, -6)]


def test_tdbrain(neurolake):
    names = yaml.safe_load((ROOT / "pipelines/tdbrain.yaml").read_text())["stages"]["windows"]["eeg"][0]["pick"]
    names, rows = [*names, "VPVA", "VNVB", "HPHL", "HNHR", "Erbs", "OrbOcc", "Mass"], "participants_ID\tindication\tsessID\tage\n"
    for person, session in [(person, session) for person in range(11) for session in (1, 2)]:
        folder, name = neurolake.folder / f"sub-19{person}/ses-{session}/eeg", f"sub-19{person}_ses-{session}_task-restEC_eeg"
        pybv.write_brainvision(
            data=noise(2 * person + session, 33, 2000) * 1e-6, sfreq=500, ch_names=names, fname_base=name, folder_out=folder
        )
        rows += f"sub-19{person}\t{'UNKNOWN' if person == 10 else ['HEALTHY', 'MDD'][person % 2]}\t{session}\t41,5\n"
    (neurolake.folder / "participants.tsv").write_text(rows)
    sql = run(neurolake, "tdbrain")
    assert sql("SELECT DISTINCT age, windows FROM subjects JOIN subject_predictions USING (subject)") == [(41.5, 2)]
    assert sql("SELECT role FROM subject_predictions WHERE subject = 'sub-1910'") == [("new",)]


def test_daic_woz(neurolake):
    for person in PEOPLE:
        (folder := neurolake.folder / f"30{person}_P").mkdir()
        soundfile.write(folder / f"30{person}_AUDIO.wav", np.r_[voice(20, 16000, 3), voice(person, 16000, 13)], 16000)
        turns = "start_time\tstop_time\tspeaker\tvalue\n\n0\t3\tEllie\tdo you still go to therapy\n3\t16\tParticipant\ti do\n"
        (folder / f"30{person}_TRANSCRIPT.csv").write_text(turns)
    for name, people in [("train", PEOPLE[:6]), ("dev", PEOPLE[6:])]:
        rows = "".join(f"30{person},{person % 2},{9 + person % 2},1\n" for person in people)
        (neurolake.folder / f"{name}_split_Depression_AVEC2017.csv").write_text(
            "Participant_ID,PHQ8_Binary,PHQ8_Score,Gender\n" + rows
        )
    sql = run(neurolake, "daic-woz")
    assert sql("SELECT DISTINCT text FROM windows") == [("i do",)]
    assert sql("SELECT min(subject), count(*) FROM splits WHERE role = 'test'") == [("306", 4)]
    pitch_hz, spread = neurolake.numbers(".lake", "SELECT pitch_hz, pitch_sd_semitones FROM features WHERE subject = '300'")
    assert round(pitch_hz) == 110 and spread < 0.5


def test_ds003478_with_its_real_sidecars(neurolake, real_data):
    real = real_data / "formats/bids/ds003478"
    shutil.copy(real / "participants.tsv", neurolake.folder)
    rows = [line.split("\t") for line in (real / "participants.tsv").read_text().splitlines()[1:]]
    scored = sorted((row for row in rows if row[4].isdigit()), key=lambda row: int(row[4]))
    names = [line.split("\t")[0] for line in next(real.rglob("*01_channels.tsv")).read_text().splitlines()[1:]]
    for person, (subject, *_) in enumerate(scored[:5] + scored[-5:] + [row for row in rows if row not in scored]):
        (folder := neurolake.folder / subject / "eeg").mkdir(parents=True)
        for sidecar in real.rglob("*run-01*"):
            shutil.copy(sidecar, folder / sidecar.name.replace("sub-001", subject))
        stem, channels = f"{subject}_task-Rest_run-01_eeg", np.array([(name,) for name in names], [("labels", object)])
        dataset = {
            "srate": 500,
            "nbchan": len(names),
            "pnts": 58000,
            "trials": 1,
            "chanlocs": channels,
            "data": "507_Depression_REST.fdt",
        }
        io.savemat(folder / f"{stem}.set", {"EEG": dataset}, appendmat=False)
        noise(person, 58000, len(names)).astype("<f4").tofile(folder / f"{stem}.fdt")
    sql = run(neurolake, "ds003478")
    assert sql("SELECT DISTINCT mains_hz, device FROM recordings") == [(60, "Neuroscan Synamps2")]
    # The first block of the real events has open eyes from 20.7 s to 87.5 s.
    assert sql("SELECT count(DISTINCT start_s), round(min(start_s), 1) FROM windows WHERE task = 'Open'") == [(16, 20.7)]
    assert sql("SELECT DISTINCT task FROM windows WHERE start_s > 85") == [("Closed",)]
