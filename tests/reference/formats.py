"""Writes one small recording in every format into `formats/`, with other tools' writers where there are any.

Each has the channels Fp1, Cz and O1 at 250 Hz for 2 s, and most have an event at 0.4 s. `src/formats/tests.rs` knows the samples.
"""

import datetime
import gzip
import json
import shutil
import struct
import zipfile
from pathlib import Path

import h5py
import mffpy
import mne
import numpy as np
import openpyxl
import pybv
import soundfile
import xlwt
from scipy import io

NAMES, RATE, TIMES = ["Fp1", "Cz", "O1"], 250, np.arange(500) / 250
SAMPLES = np.array([(np.arange(500) * step) % 101 - 50.0 for step in (3, 7, 11)])
BEGUN = datetime.datetime(2020, 2, 3, 4, 5, 6, tzinfo=datetime.UTC)
PULSE = (np.arange(500) == 100).astype(int)


def text(path, head, rows, separator=","):
    path.write_text(head + "".join(separator.join(f"{cell}" for cell in row) + "\n" for row in rows))


def eeglab(folder):
    channels = np.array([(name, "") for name in NAMES], [("labels", object), ("type", object)])
    event = np.array([("go", 101.0), ("boundary", 250.5)], [("type", object), ("latency", object)])
    dataset = {"srate": RATE, "nbchan": 3, "pnts": 500, "trials": 1, "chanlocs": channels, "event": event}
    io.savemat(folder / "nested.set", {"EEG": dataset | {"data": SAMPLES.astype("f4")}}, appendmat=False, do_compression=True)
    io.savemat(folder / "flat.set", dataset | {"data": "flat.fdt"}, appendmat=False)
    SAMPLES.T.astype("<f4").tofile(folder / "flat.fdt")

    def put(group, name, value):
        array = np.array([[ord(c)] for c in value], "u2") if isinstance(value, str) else np.atleast_2d(value).T.astype(float)
        stored = group.create_dataset(name, data=array, compression="gzip" if array.size > 99 else None)
        stored.attrs["MATLAB_class"] = np.bytes_("char" if isinstance(value, str) else "double")
        return stored

    with h5py.File(folder / "hdf5.set", "w", userblock_size=512) as file:
        references, own = file.create_group("#refs#"), file.create_group("EEG")
        for name, value in (dataset | {"data": SAMPLES}).items():
            if name in ["chanlocs", "event"]:
                for field in value.dtype.names[: 1 if name == "chanlocs" else 2]:
                    cells = [[put(references, f"{field}{at}", cell).ref] for at, cell in enumerate(value[field])]
                    own.require_group(name).create_dataset(field, data=cells, dtype=h5py.ref_dtype)
            else:
                put(own, name, value)
    with (folder / "hdf5.set").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def matlab(folder):
    io.savemat(folder / "array.mat", {"x": SAMPLES.T.astype("i2"), "fs": RATE, "labels": np.array(NAMES, object)})

    def element(kind, content):
        return struct.pack(">II", kind, len(content)) + content + bytes(-len(content) % 8)

    def variable(name, values):
        parts = [
            (6, struct.pack(">II", 6, 0)),
            (5, struct.pack(">II", *values.shape)),
            (1, name),
            (9, values.T.astype(">f8").tobytes()),
        ]
        return element(14, b"".join(element(*part) for part in parts))

    variables = [(b"a02010002rest", SAMPLES), (b"Impedances_0", np.ones((3, 1))), (b"samplingRate", np.array([[RATE]]))]
    (folder / "big_endian.mat").write_bytes(b"MATLAB 5.0".ljust(124) + b"\1\0MI" + b"".join(variable(*own) for own in variables))


def trials(folder):
    """The samples as two trials, in FieldTrip's cells and in three dimensions."""
    labels, trial, time = np.array(NAMES, object), np.empty((1, 2), object), np.empty((1, 2), object)
    for at, part in enumerate(np.split(SAMPLES.astype("f4"), 2, 1)):
        trial[0, at], time[0, at] = part, TIMES[:250]
    data = {"hdr": {"Fs": 1000}, "label": labels[:, None], "trial": trial, "time": time, "fsample": RATE}
    io.savemat(folder / "fieldtrip.mat", {"data": data})
    io.savemat(folder / "epochs.mat", {"data": np.dstack(trial[0]), "times": TIMES[:250], "fs": RATE, "labels": labels})
    text(folder / "rows.txt", "", [["Time", *TIMES], *([name, *row] for name, row in zip(NAMES, SAMPLES, strict=True))], "\t")


def turns(folder):
    head = 'File type = "ooTextFile"\nObject class = "TextGrid"\n\n0\n1\n<exists>\n1\n'
    (folder / "words.TextGrid").write_text(head + '"IntervalTier"\n"Participant"\n0\n1\n2\n0\n0.4\n""\n0.4\n1\n"go"\n')
    (folder / "words.txt").write_text("[00:00.400 --> 00:01.000]  Participant: go\n")
    (folder / "words.tsv").write_text("start\tend\ttext\n400\t1000\tgo\n")


def egi(folder):
    head = struct.pack(">i6hi5hih4s", 2, 2020, 2, 3, 4, 5, 6, 0, RATE, 3, 1, 12, 2048, 500, 1, b"stim")
    (folder / "simple.raw").write_bytes(head + np.r_[2 * SAMPLES, [PULSE]].T.astype(">i2").tobytes())
    writer, signal = mffpy.Writer(str(folder / "folder.mff")), mffpy.bin_writer.BinWriter(RATE)
    for part in np.split(SAMPLES.astype("f4"), 2, 1):
        signal.add_block(part)
    writer.addbin(signal)
    writer.addxml("fileInfo", recordTime=BEGUN)
    event = {"beginTime": BEGUN + datetime.timedelta(seconds=0.4), "duration": 1000, "code": "stim"}
    writer.addxml("eventTrack", name="a", trackType="STIM", events=[event], filename="Events_a.xml")
    writer.write()


def xdf(folder):
    def chunk(tag, stream, content):
        return struct.pack("<BIHI", 4, 6 + len(content), tag, stream) + content

    def stream(number, kind, rate, numbers, labels, ahead, times, rows):
        channels = "".join(f"<channel><label>{label}</label><unit>microvolts</unit></channel>" for label in labels)
        fields = {"name": kind, "type": kind, "channel_count": len(labels), "nominal_srate": rate, "channel_format": numbers}
        info = "".join(f"<{key}>{value}</{key}>" for key, value in fields.items())
        samples = b"".join(struct.pack("<Bd", 8, 100 + ahead + time) + row for time, row in zip(times, rows, strict=True))
        parts = [(2, f"<info>{info}<desc><channels>{channels}</channels></desc></info>".encode())]
        parts += [(3, struct.pack("<BI", 4, len(rows)) + samples)] + [
            (4, struct.pack("<dd", at + ahead, -ahead)) for at in (99, 104)
        ]
        return b"".join(chunk(tag, number, content) for tag, content in parts)

    eeg = stream(1, "EEG", RATE, "int16", NAMES, 7, TIMES, [row.tobytes() for row in SAMPLES.T.astype("<i2")])
    gaze = stream(2, "Gaze", 50, "float32", ["x", "y", "size"], -3, 0.2 + TIMES[:100:5], [struct.pack("<3f", 1, 2, 3)] * 20)
    (folder / "streams.xdf").write_bytes(b"XDF:" + eeg + gaze + stream(3, "Markers", 0, "string", ["m"], 50, [0.4], [b"\1\2go"]))


def tables(folder):
    head = (
        "# Mains_Frequency_(Hz) =,60,,,\n# Sample_Frequency_(Hz) =,250,,,\n# Sensor_Data_Units =,uV\n# Reference location:,Pz\n"
    )
    head += "Time,Fp1,Cz,CM,O1,X1:LEOG,Trigger,Time_Offset,ADC_Status,ADC_Sequence,Event,Comments\n"
    text(
        folder / "dsi.csv",
        head,
        [[round(at / RATE, 2), a, b, 1, c, 2, PULSE[at], 0, 0, at % 256, "", ""] for at, (a, b, c) in enumerate(SAMPLES.T)],
    )
    head = "%OpenBCI Raw EXG Data\n%Number of channels = 3\n%Sample Rate = 250 Hz\nSample Index, EXG Channel 0, EXG Channel 1, "
    head += "EXG Channel 2, Accel Channel 0, Timestamp, Marker Channel, Timestamp (Formatted)\n"
    text(
        folder / "openbci.txt",
        head,
        [[at % 256, *row, 0.04, 9 * (at // 3), PULSE[at], "12:00:53"] for at, row in enumerate(SAMPLES.T)],
        ", ",
    )
    rows = [[4 * at, *row / 1e3, "go" * PULSE[at]] for at, row in enumerate(SAMPLES.T)]
    text(folder / "table.csv", "time (ms),Fp1 (mV),Cz [mV],O1 (mV),marker\n", rows)
    text(folder / "unsigned.txt", "", SAMPLES.T.astype("i4").view("u4"), "\t")


def others(folder):
    for name in ["sound.wav", "sound.flac", "sound.mp3"]:
        soundfile.write(folder / name, np.tile(SAMPLES[0], 4) / 128, 8000)
    (folder / "words.vtt").write_text("WEBVTT\n\n00:00.400 --> 00:01.000\n<v Participant>go\n")
    head = "Recording timestamp\tSensor\tEvent\tGaze point X\tGaze point Y\tPupil diameter left\tPupil diameter right\n"
    text(folder / "tobii.tsv", head, [[4000 * at, "Eye Tracker", "", 5, 6 + at, 3.1, 3.2] for at in range(40)], "\t")
    head = "START\t0\tLEFT\tSAMPLES\nSAMPLES\tGAZE\tLEFT\tRATE\t250.00\nMSG\t40 go\n"
    text(folder / "eyelink.asc", head, [[4 * at, 5.0, 6 + at, 900.0, "..."] for at in range(40)], "\t")
    (folder / "places.sfp").write_text("Fp1 -3 9 0\nCz 0 0 9\nO1 -3 -9 0\nE4 9 0 0\nE5 3 9 1\n")
    (folder / "words.srt").write_text("1\n00:00:00,400 --> 00:00:01,000\n<i>go</i>\n")
    (folder / "words.json").write_text(json.dumps({"segments": [{"start": 0.4, "end": 1, "text": "go"}]}))
    (folder / "words.csv").write_text("start_time\tstop_time\tspeaker\tvalue\n0.4\t1\tParticipant\tgo\n")
    head = "device_time_stamp,left_gaze_point_on_display_area,left_pupil_diameter\n"
    text(folder / "tobii_sdk.csv", head, [[4000 * at, '"(0.25, 0.5)"', 3.1] for at in range(20)])


def sheets(folder):
    rows = [["Participants"], [], ["subject id", "type", "education（years）"], [1, "HC", 12], [2, " mdd ", 9.5, None, "remark"]]
    workbook, older = openpyxl.Workbook(), xlwt.Workbook()
    sheet = older.add_sheet("a")
    for at, row in enumerate(rows):
        workbook.active.append(row)
        for column, cell in enumerate(row):
            sheet.write(at, column, cell)
    workbook.active["XFD1048576"] = "stray"
    workbook.save(folder / "sheet.xlsx")
    older.save(folder / "sheet.xls")

    def cell(value):
        kind = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
        filled = f"<table:table-cell office:value-type={kind}><text:p>{value}</text:p></table:table-cell>"
        return filled if value else '<table:table-cell table:number-columns-repeated="1"/>'

    table = "".join(f"<table:table-row>{''.join(map(cell, row or [None]))}</table:table-row>" for row in rows)
    with zipfile.ZipFile(folder / "sheet.ods", "w") as file:
        file.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        file.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        file.writestr(
            "content.xml", f'<office:spreadsheet><table:table table:name="a">{table}</table:table></office:spreadsheet>'
        )


def bids(folder):
    own = folder / "sub-01/eeg"
    own.mkdir(parents=True)
    shutil.copy(folder / "plain.edf", own / "sub-01_task-a_eeg.edf")
    text(own / "sub-01_task-a_channels.tsv", "name\ttype\tunits\tstatus\n", [[name, "EEG", "uV", "good"] for name in NAMES], "\t")
    (own / "sub-01_task-a_events.tsv").write_text("onset\tduration\ttrial_type\n0.4\tn/a\tgo\n")
    (own / "sub-01_task-a_eeg.json").write_text('{"PowerLineFrequency": 50}')
    shared = {"SamplingFrequency": 50, "StartTime": 0.2, "Columns": ["timestamp", "x_coordinate", "y_coordinate", "pupil_size"]}
    (own / "sub-01_physio.json").write_text(json.dumps(shared | {"x_coordinate": {"Units": "pixel"}}))
    columns = {"Columns": ["onset", "duration", "trial_type", "message"], "OnsetSource": "timestamp"}
    (own / "sub-01_physioevents.json").write_text(json.dumps(columns))
    messages = b"-40\tn/a\tn/a\tready\n20\t0.1\tfixation\tn/a\n130\t0.5\tcue\tn/a\n200\tn/a\tn/a\tgo\n"
    for eye, side in enumerate(["left", "right"], 1):
        (own / f"sub-01_task-a_recording-eye{eye}_physioevents.tsv.gz").write_bytes(gzip.compress(messages, mtime=0))
        rows = "".join(f"{20 * at}\t{10 * eye}\t{at}\t{'n/a' if at == eye else eye}\n" for at in range(20) if at != 5)
        (own / f"sub-01_task-a_recording-eye{eye}_physio.tsv.gz").write_bytes(gzip.compress(rows.encode(), mtime=0))
        (own / f"sub-01_task-a_recording-eye{eye}_physio.json").write_text(json.dumps({"RecordedEye": side}))


def write(folder):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    raw = mne.io.RawArray(SAMPLES * 1e-6, mne.create_info(NAMES, RATE, "eeg"), first_samp=50)
    raw.set_meas_date(BEGUN).set_annotations(mne.Annotations([0.4], [0], ["go"])).save(folder / "mne_raw.fif")
    mne.io.RawArray(SAMPLES * 1e-6, raw.info).set_annotations(mne.Annotations([0.4], [0], ["go"])).export(folder / "plain.edf")
    pybv.write_brainvision(
        data=SAMPLES * 1e-6, sfreq=RATE, ch_names=NAMES, fname_base="header", folder_out=folder, events=np.array([[100, 1]])
    )
    for writer in [eeglab, matlab, trials, turns, egi, xdf, tables, others, sheets, bids]:
        writer(folder)


if __name__ == "__main__":
    write(Path(__file__).with_name("formats"))
