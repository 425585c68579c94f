//! Sound: WAV, FLAC and MP3. Samples are shares of full scale.

mod polarity;
mod wav;

use std::sync::Arc;

use symphonia::core::errors::Error as DecodeError;
use symphonia::core::formats::TrackType;
use symphonia::core::io::MediaSourceStream;

pub use self::wav::to_bytes as wav_bytes;
use super::binary::{corrupt, finite};
use super::{File, Hints};
use crate::base::error::{Error, Result};
use crate::recording::{Channel, Finding, Modality, Recording, Samples};

pub const FULL_SCALE: &str = "FS";
/// Compressed sound is decoded whole. This is 2 GiB, or three hours of one channel at 48 kHz.
const MAX_DECODED_SAMPLES: usize = 1 << 29;

/// What a reader finds.
struct Sound {
    format: &'static str,
    rate_hz: u32,
    channels: usize,
    frames: usize,
    /// What the header says there are, if it says.
    stated_frames: Option<u64>,
    samples: Box<dyn Samples>,
}

/// Decodes a whole file, of any kind that the decoder crate knows.
fn decode(file: &dyn File) -> Result<Sound> {
    let unreadable = |error: DecodeError| {
        corrupt(format!("it is no WAV, FLAC or MP3 file, or a damaged one: {error}"))
    };
    let bytes = file.whole("compressed sound", super::limits::WHOLE_BYTES)?;
    let stream = MediaSourceStream::new(Box::new(std::io::Cursor::new(bytes)), Default::default());
    let mut reader = symphonia::default::get_probe()
        .probe(&Default::default(), stream, Default::default(), Default::default())
        .map_err(unreadable)?;

    let track = reader.default_track(TrackType::Audio).ok_or_else(|| corrupt("it has no sound"))?;
    let codec = track
        .codec_params
        .as_ref()
        .and_then(|codec| codec.audio())
        .ok_or_else(|| corrupt("it has no sound"))?;
    let mut decoder = symphonia::default::get_codecs()
        .make_audio_decoder(codec, &Default::default())
        .map_err(unreadable)?;
    let stated_frames = track.num_frames;
    let rate_hz = codec.sample_rate.unwrap_or(0);

    let mut channels: Vec<Vec<f32>> = Vec::new();
    let mut planes: Vec<Vec<f32>> = Vec::new();
    loop {
        let packet = match reader.next_packet() {
            Ok(Some(packet)) => packet,
            Ok(None) | Err(DecodeError::IoError(_)) => break,
            Err(error) => return Err(unreadable(error)),
        };
        decoder.decode(&packet).map_err(unreadable)?.copy_to_vecs_planar(&mut planes);
        if !channels.is_empty() && channels.len() != planes.len() {
            return Err(corrupt("its number of channels changes on the way"));
        }

        channels.resize(planes.len(), Vec::new());
        for (samples, more) in channels.iter_mut().zip(&planes) {
            samples.extend(more.iter().map(|&sample| finite(sample.into())));
        }
        if channels.iter().map(Vec::len).sum::<usize>() > MAX_DECODED_SAMPLES {
            return Err(Error::input(
                "too_large",
                format!("it decodes to more than {MAX_DECODED_SAMPLES} samples; convert it to WAV"),
            ));
        }
    }

    let format = match reader.format_info().short_name {
        "wave" => "wav",
        other => other,
    };
    Ok(Sound {
        format,
        rate_hz,
        channels: channels.len(),
        frames: channels.first().map_or(0, Vec::len),
        stated_frames,
        samples: Box::new(vec![channels]),
    })
}

pub fn read(file: Arc<dyn File>, _: &Hints) -> Result<Recording> {
    let sound = match wav::read(&file)? {
        Some(sound) => sound,
        None => decode(&*file)?,
    };
    let Sound { format, rate_hz, channels, frames, stated_frames, samples } = sound;
    if frames == 0 {
        return Err(Error::input("empty", "the file has no samples"));
    }
    if !(1000..=768_000).contains(&rate_hz) {
        return Err(corrupt(format!("it states a rate of {rate_hz} Hz")));
    }

    let channel = |at: usize| Channel {
        name: if channels == 1 { "audio".to_owned() } else { format!("audio_{}", at + 1) },
        unit: FULL_SCALE.to_owned(),
        rate_hz: rate_hz.into(),
        primary: true,
    };
    let channels = (0..channels).map(channel).collect();
    let duration_s = frames as f64 / f64::from(rate_hz);
    let mut recording = Recording::new(format, Modality::Audio, channels, duration_s, samples);

    // An MP3 header's count is an estimate.
    let slack = if format == "mp3" { u64::from(rate_hz) } else { 0 };
    if let Some(stated) = stated_frames
        && stated > frames as u64 + slack
    {
        recording.findings.push(Finding::warning(
            "truncated",
            format!("its header states {stated} samples, and it has {frames}"),
        ));
    }

    polarity::leave_out_inverted(&mut recording)?;
    Ok(recording)
}
