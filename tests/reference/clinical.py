"""Writes small Neuroscan, Curry, Nihon Kohden and GDF files into `formats/clinical/`, and what MNE reads from them into
`clinical.json`. Run it after `formats.py`, which empties `formats/`.

They have the channels, samples and first event of that script's files, and a patient whom no reader may show.
`src/formats/cases/clinical/` compares the readers with MNE's values.
"""

import json
import shutil
import struct
from pathlib import Path

import mne
import numpy as np
from mne.io.curry.curry import RawCurry

NAMES, RATE = ["Fp1", "Cz", "O1"], 250
# The fourth row is no EEG.
SAMPLES = np.array([(np.arange(500) * step) % 101 - 50.0 for step in (3, 7, 11, 13)])
PATIENT = b"Surname Forename"
# MNE's samples are kept at this step.
STEP = 23


def put(buffer, at, layout, *values):
    """Packs values at a place, and grows the buffer to hold them."""
    buffer.extend(bytes(max(0, at + struct.calcsize("<" + layout) - len(buffer))))
    struct.pack_into("<" + layout, buffer, at, *values)


def neuroscan(path, width, table_kind, block=1):
    gains, baselines = [0.5, 0.25, 0.125, 1] if width == 2 else [2**-10, 2**-11, 2**-12, 2**-10], [0, 7, -9, 0]
    head = bytearray(b"Version 3.0")
    for at, layout, *values in [(121, "20s", PATIENT), (225, "10s12s", b"02/03/20", b"04:05:06"), (370, "H4xH", 4, RATE)]:
        put(head, at, layout, *values)
    for at, (name, gain, baseline) in enumerate(zip([*NAMES, "VEOG"], gains, baselines, strict=True)):
        fields = [name.encode(), name == "O1", np.cos(at), np.sin(at), baseline, 2, 102.4 * gain]
        put(head, 900 + 75 * at, "10s4xB4xff20xh10xf8xf", *fields)

    numbers = (SAMPLES / np.c_[gains] + np.c_[baselines]).astype(f"<i{width}")
    data = numbers.reshape(4, -1, block).transpose(1, 0, 2).tobytes()
    put(head, 864, "I", 500)
    put(head, 886, "Ifi", len(head) + len(data), 0, block * width if block > 1 else 0)

    # A stimulus, two responses, and a stretch from "reject" to "accept".
    entries = [(7, 0, 0, 101), (0, 0, 2, 151), (0, 3, 0, 201), (0, 0, 0xC0, 301), (0, 0, 0xD0, 351)]
    rest = bytes(0 if table_kind == 1 else 11)
    table = b"".join(struct.pack("<HBBI", *codes, len(head) + frame * 4 * width) + rest for *codes, frame in entries)
    path.write_bytes(head + data + struct.pack("<BII", table_kind, len(table), 0) + table)


def curry_keys(name, **keys):
    return f"{name} START\n" + "".join(f"   {key:<20} = {value}\n" for key, value in keys.items()) + f"{name} END\n\n"


def curry_list(name, lines):
    body = "".join(f"{line}\n" for line in lines)
    return curry_keys(name, ListNrRows=len(lines)) + f"{name} START_LIST\t# Do not edit!\n{body}{name} END_LIST\n\n"


def curry(path, suffixes, version, text=False, trials=1):
    """Version 7 lists its electrodes in another order than its data has them, and a reference that is not stored."""
    listed = ["O1", "Ref", "Fp1", "Cz"] if version == 7 else NAMES
    start = dict(StartYear=2020, StartMonth=2, StartDay=3, StartHour=4, StartMin=5, StartSec=6, StartMillisec=0)
    parameters = "\n" + curry_keys(
        "DATA_PARAMETERS",
        DataFormat="FLOAT" if version == 7 else 1 if text else 6,
        DataByteOrder="ASCII" if text else "INTEL",
        DataSampOrder="SAMP",
        AmplifierInfo="",
        Comments=PATIENT.decode(),
        FileVersion=100 * version,
        FrequencyDomain=0,
        NumSamples=500 // trials,
        NumTrials=trials,
        NumChannels=4,
        **start,
        SampleTimeUsec=4000,
        SampleFreqHz=RATE,
        TriggerOffsetUsec=-400000 if trials > 1 else 0,
    )
    for ending, count in [("", len(listed)), ("_OTHERS", 1)]:
        parameters += curry_keys(f"DEVICE_PARAMETERS{ending}", DataUnit="uV", NumChanThisGroup=count, CommonScale=1)
    if version == 7:
        parameters += curry_list("CHAN_IN_FILE", [3, 0, 1, 2]) + curry_list("CHAN_IN_FILE_OTHERS", [4])
    if trials > 1:
        parameters += curry_list("EPOCH_INFORMATION", ["1 2 1 0 0 0 0"] * 2) + curry_list("EPOCH_LABELS", ["go", "stop"])

    places = [f"{20 * at} 50 {60 + at}" for at in range(len(listed))]
    labels = "\n" + curry_list("LABELS", listed) + curry_list("SENSORS", places) + curry_list("LABELS_OTHERS", ["X1"])
    rows = [f"{sample}\t0\t{kind}\t-1\t{sample}\t{sample}\t0\t0\t0\t0\t0" for sample, kind in [(100, 7), (300, 100001)]]
    events = curry_list("NUMBER_LIST", rows) + curry_list("REMARK_LIST", ["", "eyes closed"])

    contents = [parameters, labels, events] if version == 7 else [parameters + labels, events]
    for suffix, content in zip(suffixes, contents, strict=False):
        path.with_suffix(suffix).write_text(content)
    np.savetxt(path, SAMPLES.T, "%g", "\t") if text else SAMPLES.T.astype("<f4").tofile(path)


def nihon_kohden(path, blocks=1, extended=False):
    """A further block begins after a pause of 9 s. The `.21E` file renames the input that is usually Fp2."""
    device = b"EEG-1200A V01.00" if extended else b"EEG-1100C V01.00"
    codes = [1, 17, 300 if extended else 8, 44]
    steps = np.c_[[3200 / 32768] * 3 + [366.3]]
    values = SAMPLES * np.c_[[1, 1, 1, 1000]]
    frames = np.r_[np.round(values / steps) + 32768, np.zeros((1, 500))].T.astype("<u2")

    eeg = bytearray(device)
    put(eeg, 0x81, "16sBI", device, 1, 0x400)
    put(eeg, 0x411, "B", blocks)
    start = 0x17FE
    for at, part in enumerate(np.split(frames, blocks)):
        own = [0] if extended else codes
        begun = bytes.fromhex(f"2002030405{6 + 10 * at:02}")
        put(eeg, 0x412 + 20 * at, "I", start)
        put(eeg, start, "B19x6sHI6xB", 1, begun, 0xC000 | RATE, 10 if extended else len(part) * 10 // RATE, len(own))
        eeg += b"".join(struct.pack("<B9x", code) for code in own) + (bytes(4 * RATE) if extended else part.tobytes())
        start = len(eeg)
    if extended:
        put(eeg, 0x3EE, "I", start)
        put(eeg, start + 18, "I", start + 40)
        put(eeg, start + 60, "I", start + 80)
        put(eeg, start + 80 + 68, "H2x", len(codes))
        eeg += b"".join(struct.pack("<H8x", code) for code in codes) + frames.tobytes()
    path.write_bytes(eeg)

    names = (
        "[ELECTRODE]\n0000=Fp2\n0001=Fp1\n0008=O9\n0017=Cz\n0300=O1\n"
        if extended
        else "[ELECTRODE]\n0000=Fp2\n0001=Fp1\n0017=Cz\n"
    )
    path.with_suffix(".21E").write_text(names + "[SD_DEF]\n0001=0001,0000\n")

    log = bytearray(device)
    put(log, 0x91, "B", 1)
    entries = [(b"go", 0, 400000), (b"eyes closed, as the technician asks", 1, 200000)]
    for place, start in [(0, 0x400), (22, 0x500)]:
        put(log, 0x92 + 20 * place, "I", start)
        put(log, start, "x16sxBx", device, len(entries))
        for words, second, fraction in entries:
            fields = (words[20:], b"0000%06d" % fraction) if place else (words[:20], b"%06d" % second)
            log += struct.pack("20s25s", *fields)
    path.with_suffix(".LOG").write_bytes(log)

    patient = bytearray(device)
    put(patient, 0x40, "14s", b"20200203040506")
    put(patient, 0x62E, "20s", PATIENT)
    path.with_suffix(".PNT").write_bytes(patient)


def gdf_time(seconds):
    """So many seconds after 2020-02-03 04:05:06."""
    return round((737824 + (4 * 3600 + 5 * 60 + 6 + seconds) / 86400) * 2**32)


def gdf_header(version, per_record, records, kinds, tags=b""):
    """Cz is in millivolts, and no channel's range has zero in its middle."""
    first, count = version < 2, len(kinds)
    head = bytearray(b"GDF %.2f" % version + PATIENT.ljust(66))
    if first:
        put(head, 168, "16sq", b"2020020304050600", 256 * (1 + count))
    else:
        put(head, 168, "QQH", gdf_time(0), gdf_time(-9e8), 1 + count + len(tags) // 256)
    length = struct.pack("<II", per_record[0], RATE) if version < 2.21 else struct.pack("<d", per_record[0] / RATE)
    put(head, 236, "q8sI", records, length, count)

    def column(before, layout, values):
        put(head, 256 + before * count, layout * count, *values)

    factors = np.array([1, 1 if first else 1e-3, 1, 1])
    column(0, "16s", [name.encode() for name in [*NAMES, "ECG"]])
    column(96, "8s", [b"uV"] * count) if first else column(102, "H", [4275, 4274, 4275, 4275])
    column(104, "d", -100 * factors)
    column(112, "d", 300 * factors)
    column(120, "q" if first else "d", [-1000] * count)
    column(128, "q" if first else "d", [600] * count)
    column(216, "I", per_record)
    column(220, "I", kinds)
    return head.ljust(256 * (1 + count), b"\0") + tags


def gdf(path, version, per_record, kind, layout):
    numbers = (4 * SAMPLES - 600).astype(layout).reshape(4, -1, per_record).transpose(1, 0, 2)
    head = gdf_header(version, [per_record] * 4, len(numbers), [kind] * 4)
    if version < 2:
        table = struct.pack("<II2I2H", 1 | RATE << 8, 2, 101, 301, 768, 276)
    else:
        table = struct.pack("<If2I2H2H2I", 3 | 2 << 8, RATE, 101, 301, 768, 276, 0, 0, 0, 50)
    path.write_bytes(head + numbers.tobytes() + table)


def gdf_with_pause(path):
    """What BioSig writes today and MNE does not read: mixed numbers and rates, named events, and a pause of 9 s."""
    numbers = 4 * SAMPLES - 600
    records = b""
    for fp1, cz, o1, ecg in numbers.reshape(4, -1, 50).transpose(1, 0, 2):
        three_bytes = cz.astype("<i4").view("u1").reshape(-1, 4)[:, :3]
        records += b"".join(part.tobytes() for part in [fp1.astype("<i2"), three_bytes, o1.astype("<f4"), ecg[::2].astype("<f8")])

    tags = b"".join(struct.pack("<I", tag | len(value) << 8) + value for tag, value in [(6, PATIENT), (1, b"\0go\0stop\0\0")])
    head = gdf_header(2.51, [50, 50, 50, 25], 10, [3, 279, 16, 17], tags.ljust(256, b"\0"))
    # The marks at 0 and 0.2 s follow no pause.
    events = [(0, 0x7FFE, 0), (50, 0x7FFE, 0.2), (100, 1, 0.4), (250, 0x7FFE, 10), (300, 2, 10.2)]
    samples, kinds, times = zip(*events, strict=True)
    table = struct.pack("<If5I5H5Q", 5 | 5 << 8, RATE, *(at + 1 for at in samples), *kinds, *map(gdf_time, times))
    path.write_bytes(head + records + table)


def reading(raw):
    """In microvolts. Joins are left out, since the readers give them as segments."""
    samples = raw.get_data() * 1e6
    assert np.abs(samples[:3] - SAMPLES[:3]).max() < 0.05
    marks = [own for own in raw.annotations if not own["description"].endswith("boundary")]
    return {
        "names": raw.ch_names,
        "rate_hz": raw.info["sfreq"],
        "bad": raw.info["bads"],
        "day": str(raw.info["meas_date"].date()),
        "samples": samples[:, ::STEP].round(5).tolist(),
        "events": [[float(own["onset"]), round(float(own["duration"]), 9), str(own["description"])] for own in marks],
    }


def write(folder):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    neuroscan(folder / "narrow.cnt", 2, 1)
    neuroscan(folder / "wide.cnt", 4, 2)
    neuroscan(folder / "blocks.cnt", 2, 2, block=20)
    curry(folder / "seven.dat", [".dap", ".rs3", ".cef"], 7)
    curry(folder / "eight.cdt", [".cdt.dpa", ".cdt.cef"], 8)
    curry(folder / "text.cdt", [".cdt.dpo", ".cdt.ceo"], 9, text=True)
    curry(folder / "two_trials.cdt", [".cdt.dpa"], 9, trials=2)
    nihon_kohden(folder / "plain.EEG")
    nihon_kohden(folder / "two_blocks.EEG", blocks=2)
    nihon_kohden(folder / "extended.EEG", extended=True)
    gdf(folder / "first.gdf", 1.25, 250, 3, "<i2")
    gdf(folder / "second.gdf", 2.2, 1, 16, "<f4")
    gdf_with_pause(folder / "two_runs.gdf")

    readers = {
        mne.io.read_raw_cnt: ["narrow.cnt", "wide.cnt", "blocks.cnt"],
        mne.io.read_raw_curry: ["seven.dap", "eight.cdt", "text.cdt"],
        # The trials end to end, where `read_raw_curry` gives epochs.
        RawCurry: ["two_trials.cdt"],
        mne.io.read_raw_nihon: ["plain.EEG", "two_blocks.EEG"],
        mne.io.read_raw_gdf: ["first.gdf", "second.gdf"],
    }
    return {name: reading(read(folder / name, preload=True)) for read, names in readers.items() for name in names}


if __name__ == "__main__":
    mne.set_log_level("error")
    readings = write(Path(__file__).with_name("formats") / "clinical")
    lines = [f"{json.dumps(name)}: {json.dumps(own)}" for name, own in readings.items()]
    Path(__file__).with_name("clinical.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
