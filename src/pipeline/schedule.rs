//! When repeated scoring passes begin.

use std::time::Duration;

use chrono::{DateTime, TimeZone};
use croner::Cron;

use crate::base::error::{Error, Result};

pub enum Schedule {
    /// At once, and then this long after each pass began.
    Every(Duration),
    /// At the times of a cron expression, in local time.
    Cron(Box<Cron>),
}

impl Schedule {
    /// How long to wait at `now`, if the last pass began at `last`. Passes that were missed are not
    /// made up.
    pub fn wait<Z: TimeZone>(
        &self,
        last: Option<&DateTime<Z>>,
        now: &DateTime<Z>,
    ) -> Result<Duration> {
        match (self, last) {
            (Self::Every(_), None) => Ok(Duration::ZERO),
            (Self::Every(interval), Some(last)) => Ok(interval.saturating_sub(between(last, now))),
            (Self::Cron(cron), _) => {
                let next = cron
                    .find_next_occurrence(now, false)
                    .map_err(|error| Error::usage(format!("--cron: {error}")))?;
                Ok(between(now, &next))
            }
        }
    }
}

/// Zero if `later` is not later, as after the clock was set back.
fn between<Z: TimeZone>(earlier: &DateTime<Z>, later: &DateTime<Z>) -> Duration {
    later.clone().signed_duration_since(earlier).to_std().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_follow_the_interval_or_the_calendar() {
        let at = |hour, minute| chrono::Utc.with_ymd_and_hms(2030, 1, 1, hour, minute, 0).unwrap();
        let every = Schedule::Every(Duration::from_secs(300));
        let waits = [None, Some(at(9, 58)), Some(at(9, 0))]
            .map(|last| every.wait(last.as_ref(), &at(10, 0)).unwrap().as_secs());
        assert_eq!(waits, [0, 180, 0]);

        let nightly = Schedule::Cron(Box::new("30 2 * * *".parse().unwrap()));
        assert_eq!(
            [at(2, 0), at(2, 30)].map(|now| nightly.wait(None, &now).unwrap().as_secs()),
            [1800, 86_400]
        );
    }
}
