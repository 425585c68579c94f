//! Which recordings go into the same windows.
//!
//! Recordings belong together if they share subject, session, task and run. Each recording that is
//! read ends up in exactly one [`Pair`], alone if no partner is certain.

use std::collections::BTreeMap;
use std::path::Path;

use indexmap::IndexMap;

use crate::engine::cohort::Usable;
use crate::recording::{Finding, Modality};

const SEVERAL: &str = "several recordings have its subject, session and task, so none is paired; \
                       tell them apart in `match`";
const NO_PARTNER: &str = "no recording of the other modality has its subject, session and task";
const NO_TRANSCRIPT: &str =
    "no transcript goes with it, so its windows have no words, and any other speaker stays in";

pub fn is_speech(modality: Modality) -> bool {
    matches!(modality, Modality::Audio | Modality::Transcript)
}

/// The recording that gives the windows their clock, and those that go with it.
#[derive(Clone)]
pub struct Pair<'a> {
    pub main: Usable<'a>,
    pub eye: Option<Usable<'a>>,
    pub audio: Option<Usable<'a>>,
    pub transcript: Option<Usable<'a>>,
    /// Why it has no partner, where it should.
    pub unpaired: Option<Finding>,
}

fn unpaired(why: &str) -> Finding {
    Finding::warning("unpaired", why)
}

impl<'a> Pair<'a> {
    fn alone(main: Usable<'a>, why: Option<&str>) -> Self {
        Self { main, eye: None, audio: None, transcript: None, unpaired: why.map(unpaired) }
    }

    /// Its recordings, the main one first.
    pub fn recordings(&self) -> impl Iterator<Item = Usable<'a>> + use<'a> {
        [Some(self.main), self.eye, self.audio, self.transcript].into_iter().flatten()
    }

    fn recording(&self, modality: Modality) -> Option<Usable<'a>> {
        self.recordings().find(|(found, _)| found.modality == modality)
    }

    /// The audio recording that has no transcript beside it.
    pub fn untranscribed(&self) -> Option<Usable<'a>> {
        self.recording(Modality::Audio).filter(|_| self.transcript.is_none())
    }

    /// Puts a pair of sound and words on this one's clock.
    fn absorb(&mut self, speech: Self) {
        self.audio = speech.recording(Modality::Audio);
        self.transcript = speech.recording(Modality::Transcript);
        self.unpaired = self.unpaired.take().or(speech.unpaired);
    }
}

/// What a stage's settings say about pairs.
pub struct Pairing<'a> {
    /// The modalities whose recordings count.
    pub read: &'a [Modality],
    /// Whether speech is on the clock of the EEG or the eye data.
    pub shared_clock: bool,
    /// Whether a recogniser makes up for a missing transcript.
    pub transcribes: bool,
}

/// The recordings of one subject, session, task and run.
#[derive(Default)]
struct Group<'a> {
    eeg: Vec<Usable<'a>>,
    eye: Vec<Usable<'a>>,
    audio: Vec<Usable<'a>>,
    transcripts: Vec<Usable<'a>>,
}

impl<'a> Group<'a> {
    fn add(&mut self, usable: Usable<'a>) {
        match usable.0.modality {
            Modality::Eeg => self.eeg.push(usable),
            Modality::Eye => self.eye.push(usable),
            Modality::Audio => self.audio.push(usable),
            Modality::Transcript => self.transcripts.push(usable),
        }
    }

    fn into_pairs(self, pairing: &Pairing) -> Vec<Pair<'a>> {
        let reads = |modality| pairing.read.contains(&modality);
        let both_read = reads(Modality::Eeg) && reads(Modality::Eye);
        let words_expected = reads(Modality::Transcript) && !pairing.transcribes;
        let mut pairs = eeg_and_eyes(self.eeg, self.eye, both_read);
        let mut speech = sound_and_words(self.audio, self.transcripts, words_expected);

        if pairing.shared_clock && !pairs.is_empty() {
            if pairs.len() == 1 && speech.len() == 1 {
                pairs[0].absorb(speech.remove(0));
            }
            for left_over in &mut speech {
                left_over.unpaired = Some(unpaired(SEVERAL));
            }
        }

        pairs.extend(speech);
        pairs
    }
}

fn eeg_and_eyes<'a>(eeg: Vec<Usable<'a>>, eye: Vec<Usable<'a>>, both_read: bool) -> Vec<Pair<'a>> {
    let why = match (&eeg[..], &eye[..]) {
        ([eeg], [eye]) => return vec![Pair { eye: Some(*eye), ..Pair::alone(*eeg, None) }],
        ([], _) | (_, []) => NO_PARTNER,
        _ => SEVERAL,
    };
    eeg.into_iter().chain(eye).map(|usable| Pair::alone(usable, both_read.then_some(why))).collect()
}

/// Several files of one sitting pair by their names.
fn sound_and_words<'a>(
    audio: Vec<Usable<'a>>,
    mut transcripts: Vec<Usable<'a>>,
    words_expected: bool,
) -> Vec<Pair<'a>> {
    let stem = |(found, _): &Usable<'a>| Path::new(&found.path).file_stem();
    let one_of_each = audio.len() == 1 && transcripts.len() == 1;

    let mut pairs = Vec::new();
    for sound in audio {
        let at = transcripts.iter().position(|words| one_of_each || stem(words) == stem(&sound));
        let transcript = at.map(|at| transcripts.remove(at));
        let why = (words_expected && transcript.is_none()).then_some(NO_TRANSCRIPT);
        pairs.push(Pair { transcript, ..Pair::alone(sound, why) });
    }

    pairs.extend(transcripts.into_iter().map(|words| Pair::alone(words, None)));
    pairs
}

/// The units of a windows table, by the id of their main recording.
pub fn find<'a>(
    usable: impl Iterator<Item = Usable<'a>>,
    pairing: &Pairing,
) -> BTreeMap<&'a str, Pair<'a>> {
    let mut groups: IndexMap<_, Group> = IndexMap::new();
    for (found, scan) in usable.filter(|(found, _)| pairing.read.contains(&found.modality)) {
        groups.entry((found.sitting(), &found.run)).or_default().add((found, scan));
    }

    let pairs = groups.into_values().flat_map(|group| group.into_pairs(pairing));
    pairs.map(|pair| (pair.main.0.id.as_str(), pair)).collect()
}
