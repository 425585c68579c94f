//! Which recordings go into the same windows.

use std::collections::BTreeMap;

use crate::engine::cohort::Usable;
use crate::recording::{Finding, Modality};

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

impl<'a> Pair<'a> {
    fn alone(main: Usable<'a>, unpaired: Option<&str>) -> Self {
        Self {
            main,
            eye: None,
            audio: None,
            transcript: None,
            unpaired: unpaired.map(|why| Finding::warning("unpaired", why)),
        }
    }

    pub fn recordings(&self) -> impl Iterator<Item = Usable<'a>> + use<'a> {
        [Some(self.main), self.eye, self.audio, self.transcript].into_iter().flatten()
    }

    /// The audio recording that has no transcript beside it.
    pub fn untranscribed(&self) -> Option<Usable<'a>> {
        self.recordings()
            .find(|(found, _)| found.modality == Modality::Audio)
            .filter(|_| self.transcript.is_none())
    }
}

const SEVERAL: &str = "several recordings have its subject, session and task, so none is paired; tell them apart in `match`";

fn eeg_and_eyes<'a>(eeg: Vec<Usable<'a>>, eye: Vec<Usable<'a>>, both_read: bool) -> Vec<Pair<'a>> {
    let why = match (&eeg[..], &eye[..]) {
        ([eeg], [eye]) => return vec![Pair { eye: Some(*eye), ..Pair::alone(*eeg, None) }],
        ([], _) | (_, []) => "no recording of the other modality has its subject, session and task",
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
    let stem = |(found, _): &Usable<'a>| std::path::Path::new(&found.path).file_stem();
    let (single, mut pairs) = (audio.len() == 1 && transcripts.len() == 1, Vec::new());
    for sound in audio {
        let transcript = transcripts
            .iter()
            .position(|words| single || stem(words) == stem(&sound))
            .map(|at| transcripts.remove(at));
        let why = "no transcript goes with it, so its windows have no words, and any other speaker stays in";
        pairs.push(Pair {
            transcript,
            ..Pair::alone(sound, (words_expected && transcript.is_none()).then_some(why))
        });
    }
    pairs.into_iter().chain(transcripts.into_iter().map(|words| Pair::alone(words, None))).collect()
}

/// The units of a windows table, by the id of their main recording. `together` puts speech on the EEG's clock.
pub fn find<'a>(
    usable: impl Iterator<Item = Usable<'a>>,
    read: &[Modality],
    together: bool,
    transcribes: bool,
) -> BTreeMap<&'a str, Pair<'a>> {
    let mut sittings: BTreeMap<_, [Vec<Usable>; 4]> = BTreeMap::new();
    for usable in usable.filter(|(found, _)| read.contains(&found.modality)) {
        sittings.entry((usable.0.sitting(), &usable.0.run)).or_default()
            [usable.0.modality as usize]
            .push(usable);
    }
    let mut pairs = Vec::new();
    for [eeg, eye, audio, transcripts] in sittings.into_values() {
        let mut sensed =
            eeg_and_eyes(eeg, eye, Modality::PAIR.iter().all(|modality| read.contains(modality)));
        let mut spoken = sound_and_words(
            audio,
            transcripts,
            read.contains(&Modality::Transcript) && !transcribes,
        );
        match (&mut sensed[..], &spoken[..]) {
            ([main], [speech]) if together => {
                let part =
                    |modality| speech.recordings().find(|(found, _)| found.modality == modality);
                (main.audio, main.transcript) = (part(Modality::Audio), part(Modality::Transcript));
                main.unpaired = main.unpaired.take().or(spoken.remove(0).unpaired);
            }
            ([_, ..], [_, ..]) if together => spoken
                .iter_mut()
                .for_each(|speech| speech.unpaired = Some(Finding::warning("unpaired", SEVERAL))),
            _ => {}
        }
        pairs.extend(sensed.into_iter().chain(spoken));
    }
    pairs.into_iter().map(|pair| (pair.main.0.id.as_str(), pair)).collect()
}
