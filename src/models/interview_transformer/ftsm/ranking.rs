//! One fold's ranking: each channel votes for its nearest. Only those who train have a vote, and
//! each weighs the same however many recordings they have.

use std::collections::BTreeMap;

use super::distances::DistanceRow;
use crate::base::error::{Error, Result};
use crate::eval::split::Role;
use crate::lake::rows::row;
use crate::training::people::People;

row! {
    /// `<stage>_ranking`, of an `ftsm` stage: one row per fold and channel.
    pub struct RankRow {
        fold: i32,
        /// From 1.
        rank: i32,
        channel: String,
        /// How many channels find it their nearest, per person.
        votes: f64,
        /// To all other channels. It decides between equal votes.
        distance: f64,
    }
}

/// What the recordings say of one channel, each with its weight.
#[derive(Default)]
struct Sums {
    votes: f64,
    distance: f64,
    /// Of the recordings in `distance`.
    weight: f64,
}

/// The channels, best first. A recording's `rows` must lie together, and within it a channel's.
pub fn rank(rows: &[DistanceRow], people: &People) -> Result<Vec<RankRow>> {
    let mut ranks = Vec::new();
    for (channel, sums) in count_votes(rows, people) {
        ranks.push(RankRow {
            fold: people.fold as i32,
            rank: 0,
            channel: channel.to_owned(),
            // Rounded, so that votes that differ only by the order of their sum are a tie.
            votes: (sums.votes * 1e9).round() / 1e9,
            distance: sums.distance / sums.weight,
        });
    }
    if ranks.is_empty() {
        return Err(Error::failed("no training recording has two channels to compare"));
    }

    ranks.sort_by(|a, b| b.votes.total_cmp(&a.votes).then(a.distance.total_cmp(&b.distance)));
    for (row, rank) in ranks.iter_mut().zip(1..) {
        row.rank = rank;
    }
    Ok(ranks)
}

fn count_votes<'a>(rows: &'a [DistanceRow], people: &People) -> BTreeMap<&'a str, Sums> {
    let training: Vec<&[DistanceRow]> = rows
        .chunk_by(|a, b| a.recording_id == b.recording_id)
        .filter(|own| people.role(&own[0].subject) == Some(Role::Train))
        .collect();
    let (persons, count) = people.numbered(training.iter().map(|own| own[0].subject.as_str()));
    let person = |recording: &[DistanceRow]| persons[recording[0].subject.as_str()] as usize;
    let mut recordings_of = vec![0.0; count];
    for recording in &training {
        recordings_of[person(recording)] += 1.0;
    }

    let mut sums = BTreeMap::<&str, Sums>::new();
    for &recording in &training {
        let weight = 1.0 / (recordings_of[person(recording)] * count as f64);
        for from_one in recording.chunk_by(|a, b| a.channel == b.channel) {
            if let Some(nearest) = from_one.iter().min_by(|a, b| a.distance.total_cmp(&b.distance))
            {
                sums.entry(&nearest.other).or_default().votes += weight;
            }

            let total: f64 = from_one.iter().map(|row| f64::from(row.distance)).sum();
            let own = sums.entry(&from_one[0].channel).or_default();
            own.distance += weight * total / from_one.len() as f64;
            own.weight += weight;
        }
    }
    sums
}
