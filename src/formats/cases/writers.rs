//! Small files of several formats, written as their specifications say.

use super::{CAP, files};
use crate::formats::edf::writer::{Edf, Trace};
use crate::formats::samples::Files;
use crate::recording::Event;
use crate::testing::noise;

/// A trace whose 16-bit numbers are its values.
pub fn trace<'a>(label: &'a str, rate_hz: usize, values: &'a [f32]) -> Trace<'a> {
    Trace { label, unit: "uV", rate_hz, range: 32_767.0, values }
}

/// An EDF file, or with a `width` of 3 a BDF file. A note is an onset, a duration and a text.
pub fn edf(width: usize, traces: Vec<Trace>, notes: &[(f64, f64, &str)]) -> Vec<u8> {
    let event = |&(onset_s, duration_s, text): &(f64, f64, &str)| Event {
        onset_s,
        duration_s,
        description: text.to_owned(),
    };
    let events: Vec<Event> = notes.iter().map(event).collect();
    let record_starts = (0..traces[0].values.len() / traces[0].rate_hz).collect();
    Edf { width, started: chrono::NaiveTime::MIN, record_starts, traces, events: &events }
        .to_bytes()
}

/// 8 s of these channels.
pub fn edf_of(labels: &[&str]) -> Vec<u8> {
    let values = noise(800, 0);
    edf(2, labels.iter().map(|label| trace(label, 100, &values)).collect(), &[])
}

/// 8 s at 250 Hz.
pub fn brainvision(stem: &str, markers: &[&str]) -> Files {
    let header = "[Common Infos]\nDataFile=$b.eeg\nMarkerFile=$b.vmrk\nNumberOfChannels=1\n\
                  SamplingInterval=4000\n[Channel Infos]\nCh1=Cz,,1,µV\n";
    let entries: String = markers.iter().map(|marker| format!("Mk={marker}\n")).collect();
    files([
        (&format!("{stem}.vhdr"), header.into()),
        (&format!("{stem}.vmrk"), format!("[Marker Infos]\n{entries}").into()),
        (&format!("{stem}.eeg"), vec![0; 4000]),
    ])
}

/// 4 s of EEG, a pause of 5 s and 4 s more, with an event 10 s after the start of 2015.
pub fn mff(info: &str, ticks: u64) -> Files {
    let epoch = |block: u64, start_s: u64| {
        format!(
            "<epoch><beginTime>{}</beginTime><endTime>{}</endTime>\
             <firstBlock>{block}</firstBlock></epoch>",
            start_s * ticks,
            (start_s + 4) * ticks
        )
    };
    let event = "<track><event><beginTime>2015-01-01T00:00:10.000000000+01:00</beginTime>\
                 <code>DIN1</code></event></track>";
    let header = [1_u32, 28, 4000, 1, 0, 250 << 8 | 32, 0].map(u32::to_le_bytes);

    files([
        ("a.mff/info.xml", format!("<fileInfo>{info}</fileInfo>").into()),
        ("a.mff/epochs.xml", format!("<epochs>{}{}</epochs>", epoch(1, 0), epoch(2, 9)).into()),
        ("a.mff/Events_DIN.xml", event.into()),
        ("a.mff/signal1.bin", [header.as_flattened(), &[0; 4000]].concat().repeat(2)),
    ])
}

pub struct Stream {
    pub kind: &'static str,
    pub rate_hz: usize,
    /// Each one's label and type.
    pub channels: Vec<[&'static str; 2]>,
    /// Each one's time and values.
    pub frames: Vec<(f64, Vec<f32>)>,
}

impl Stream {
    /// 8 s of EEG from 100 s on the recorder's clock.
    pub fn eeg() -> Self {
        let frame = |at: u32| (100.0 + f64::from(at) / 250.0, noise(CAP.len(), at.into()));
        let channels = CAP.map(|label| [label, "EEG"]).to_vec();
        Self { kind: "EEG", rate_hz: 250, channels, frames: (0..2000).map(frame).collect() }
    }
}

pub fn xdf(streams: &[Stream]) -> Vec<u8> {
    let mut file = b"XDF:".to_vec();
    for (number, Stream { kind, rate_hz, channels, frames }) in (1_u32..).zip(streams) {
        let channel = |[label, kind]: &[&str; 2]| {
            format!("<channel><label>{label}</label><type>{kind}</type></channel>")
        };
        let header = format!(
            "<info><name>{kind}</name><type>{kind}</type><channel_count>{}</channel_count>\
             <nominal_srate>{rate_hz}</nominal_srate><channel_format>float32</channel_format>\
             <desc><channels>{}</channels></desc></info>",
            channels.len(),
            channels.iter().map(channel).collect::<String>()
        );

        let mut samples = vec![4];
        samples.extend((frames.len() as u32).to_le_bytes());
        for (time_s, values) in frames {
            samples.push(8);
            samples.extend(time_s.to_le_bytes());
            samples.extend(values.iter().flat_map(|value| value.to_le_bytes()));
        }

        for (tag, content) in [(2_u16, header.into_bytes()), (3, samples)] {
            file.push(4);
            file.extend((content.len() as u32 + 6).to_le_bytes());
            file.extend(tag.to_le_bytes());
            file.extend(number.to_le_bytes());
            file.extend(content);
        }
    }
    file
}

fn element(kind: u32, content: &[u8]) -> Vec<u8> {
    let mut bytes = [&kind.to_le_bytes(), &(content.len() as u32).to_le_bytes(), content].concat();
    bytes.resize(bytes.len().next_multiple_of(8), 0);
    bytes
}

fn matrix(name: &str, class: u8, dims: &[u32], content: &[u8]) -> Vec<u8> {
    let dims: Vec<u8> = dims.iter().flat_map(|size| size.to_le_bytes()).collect();
    let flags = element(6, &[class, 0, 0, 0, 0, 0, 0, 0]);
    element(14, &[&flags, &element(5, &dims), &element(1, name.as_bytes()), content].concat())
}

/// A MATLAB variable, with its values in stored order.
pub fn numbers(name: &str, dims: &[u32], values: &[f32]) -> Vec<u8> {
    let bytes: Vec<u8> = values.iter().flat_map(|value| value.to_le_bytes()).collect();
    matrix(name, 7, dims, &element(7, &bytes))
}

pub fn cells(name: &str, cells: &[Vec<u8>]) -> Vec<u8> {
    matrix(name, 1, &[1, cells.len() as u32], &cells.concat())
}

/// A row of structures, each with a value for each of the fields.
pub fn structures(name: &str, fields: &[&str], values: &[Vec<u8>]) -> Vec<u8> {
    let names: String = fields.iter().map(|field| format!("{field:\0<32}")).collect();
    let content =
        [element(5, &32_u32.to_le_bytes()), element(1, names.as_bytes()), values.concat()];
    matrix(name, 2, &[1, (values.len() / fields.len()) as u32], &content.concat())
}

pub fn texts(name: &str, texts: &[&str]) -> Vec<u8> {
    let text = |text: &&str| matrix("", 4, &[1, text.len() as u32], &element(16, text.as_bytes()));
    cells(name, &texts.iter().map(text).collect::<Vec<_>>())
}

pub fn matlab(variables: &[Vec<u8>]) -> Vec<u8> {
    [&[b' '; 124][..], b"\0\x01IM", &variables.concat()].concat()
}
