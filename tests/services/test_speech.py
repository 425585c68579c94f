"""Real speech, against librosa, Praat, soundfile and a real recogniser. `pytest -s` prints the figures."""

import difflib
import json
import sys

import librosa
import numpy as np
import parselmouth
import pytest
import soundfile
from conftest import largest_difference
from deltalake import DeltaTable

RECOGNISER = """
import sys, wave, pocketsphinx
decoder = pocketsphinx.Decoder(samprate=16000)
decoder.start_utt()
decoder.process_raw(wave.open(sys.argv[1]).readframes(10**9), full_utt=True)
decoder.end_utt()
print(decoder.hyp().hypstr)
"""


def run(neurolake, folder, match, rest):
    source = f"{{root: {json.dumps(str(folder))}, match: '{match}'}}"
    (neurolake.folder / "p.yaml").write_text(f"lake: lake\nsources:\n  audio: {source}\n{rest}")
    neurolake("run", "p.yaml")


def test_spectra_agree_with_librosa_and_pitch_with_praat(neurolake, real_data):
    stages = """stages:
  windows: {kind: windows, length: 2s}
  frames: {kind: spectrogram, input: windows, frames: {fft: 1024, hop: 160}}"""
    run(neurolake, real_data / "speech", r"(?<subject>\d+)/(?<task>\d+)\.WAV$", stages)
    table, worst, near = DeltaTable(neurolake.folder / "lake/frames").to_pyarrow_table(), np.zeros(2), []
    windows = neurolake.sql("lake", "SELECT recording_id, path, start_s FROM windows JOIN recordings USING (recording_id)")
    ids, starts = np.array(table["recording_id"]), np.array(table["start_s"])
    for window in windows:
        own = table.filter((ids == window["recording_id"]) & (starts == window["start_s"]))
        x, rate = soundfile.read(real_data / "speech" / window["path"], 32000, round(16000 * window["start_s"]))
        magnitude = np.abs(librosa.stft(x, n_fft=1024, hop_length=160))
        for at, (name, expected) in enumerate(
            [("magnitude", magnitude), ("mel", librosa.feature.melspectrogram(S=magnitude**2, sr=rate))]
        ):
            # Each value is measured against itself, down to 80 dB below the strongest.
            floor = expected.max() * [1e-4, 1e-8][at]
            found = np.stack(own[name].to_numpy()).T
            worst[at] = max(worst[at], largest_difference(found, expected, np.maximum(expected, floor)))
        praat = parselmouth.Sound(x, rate).to_pitch(0.01)
        for pitch_hz, time_s in zip(own["pitch_hz"].to_pylist(), own["time_s"].to_pylist(), strict=True):
            # Without a voice, ours is null and Praat's is NaN.
            praat_hz = praat.get_value_at_time(time_s)
            if pitch_hz is not None and not np.isnan(praat_hz):
                near.append(largest_difference(pitch_hz, praat_hz, praat_hz) < 0.05)
    print(f"{len(windows)} windows: STFT {worst[0]:.1e}, Mel {worst[1]:.1e}; pitch near on {np.mean(near):.1%} of {len(near)}")
    assert worst.max() < 1e-3 and np.mean(near) > 0.9 and len(near) > 50 * len(windows) > 0


def test_the_audio_path_tells_the_speakers_sex(neurolake, real_data):
    sheet = json.dumps(str(real_data / "speech/speakers.csv"))
    rest = f"""labels: {{file: {sheet}, subject: speaker, column: sex, positive: f, negative: m}}
split: {{folds: 4}}
stages:
  windows: {{kind: windows, length: 2s, audio: [loudness: -26]}}
  features: {{kind: features, input: windows, compute: [speech]}}
  images: {{kind: densenet, input: windows, weights: random}}
  logistic: {{kind: train, model: logistic, input: features}}
  fusion: {{kind: train, model: spectrogram_fusion, input: images}}
  interview: {{kind: train, model: interview_transformer, input: windows}}
  scores: {{kind: score, models: [logistic, fusion, interview]}}"""
    run(neurolake, real_data / "speech", r"(?<subject>\d+)/\d+\.WAV$", rest)
    rows = neurolake.sql("lake", "SELECT * FROM metrics WHERE level = 'subject' AND metric = 'auroc' ORDER BY model")
    print(*rows, sep="\n")
    assert [row["value"] >= 0.9 for row in rows if row["model"] != "fusion"] == [True, True]


def test_pocketsphinx_transcribes_real_speech(neurolake, real_data):
    command = json.dumps([sys.executable, "-c", RECOGNISER, "{audio}"])
    stages = f"stages:\n  windows: {{kind: windows, length: 2s, transcribe: {{command: {command}}}}}"
    run(neurolake, real_data / "speech", r"(?<subject>0024|0036)/\d+\.WAV$", stages)
    heard = neurolake.sql("lake", "SELECT path, text FROM windows_transcripts JOIN recordings USING (recording_id)")
    said = [(real_data / "speech" / row["path"]).with_suffix(".txt").read_text().lower().strip() for row in heard]
    alike = np.array([[difflib.SequenceMatcher(None, row["text"], text).ratio() for text in said] for row in heard])
    print(f"{len(heard)} utterances, {alike.diagonal().mean():.2f} alike to what was read")
    assert len(heard) > 4 and np.mean(alike.argmax(1) == np.arange(len(heard))) > 0.6
    assert neurolake.sql("lake", "SELECT count(*) AS n FROM windows WHERE text IS NULL") == [{"n": 0}]


def test_audio_files_agree_with_soundfile(neurolake, real_data):
    x, rate = soundfile.read(next((real_data / "speech").glob("*/*.WAV")))
    kinds = [("wav", subtype) for subtype in ["PCM_U8", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ALAW", "ULAW"]] + [
        ("flac", "PCM_16"),
        ("mp3", None),
    ]
    for at, (extension, subtype) in enumerate(kinds):
        soundfile.write(neurolake.folder / f"{at}.{extension}", np.c_[x, -x / 2], rate, subtype)
    for path in [*neurolake.folder.iterdir(), *(real_data / "formats").glob("wav/*"), *(real_data / "formats").glob("flac/*")]:
        with soundfile.SoundFile(path) as file:
            # One FLAC file does not state its length, and so can only be read straight through.
            file.seekable = lambda: False
            expected = file.read(10**7, always_2d=True).T
        if path.name.startswith("pcmwaveformat-24bit-4byte"):
            # soundfile takes these four bytes for three. They are 24-bit numbers, padded as by ALSA's recorder.
            expected = (np.fromfile(path, "<i4", offset=44) << 8).reshape(-1, 2).T / 2**31
        found = [
            [channel["samples"], channel["sd"], channel["mean"]]
            for channel in json.loads(neurolake("inspect", path, "--json"))["channels"]
        ]
        assert np.array(found) == pytest.approx(
            np.array([[len(own), own.std(), own.mean()] for own in expected]), rel=1e-4, abs=1e-6
        ), path
