//! How long each phase may last.

use std::time::Duration;

use ringsum_aggregator::{Deadlines, Plan, Spec};
use serde::{Deserialize, Serialize};

use crate::options::{Name, OptionError};

const SHORTEST_DEFAULT: f64 = 60.0;
/// Uploading includes fetching the model and training.
const TRAINING: f64 = 600.0;
/// What a default allows for each neighbour. A Cortex-M0 at 16 MHz needs about half a second.
const EACH_NEIGHBOUR: f64 = 2.0;
/// What it allows besides, for a handshake and the line.
const BESIDES: f64 = 30.0;
const LONGEST: f64 = 30.0 * 86_400.0;

/// Seconds for each phase. A phase ends sooner once everyone has answered.
#[derive(Clone, Copy, Debug, Default, PartialEq, clap::Args, Serialize, Deserialize)]
#[command(next_help_heading = "Deadlines, in seconds", about = None, long_about = None)]
#[serde(default, deny_unknown_fields)]
pub struct DeadlineSeconds {
    /// The time for each phase that is given none below [default: 60, and 600 to upload; more with
    /// many neighbours]
    #[arg(long = "deadline", value_name = "SECONDS")]
    pub each: Option<f64>,
    /// The time to join
    #[arg(long = "join-deadline", value_name = "SECONDS")]
    pub join: Option<f64>,
    /// The time to send key shares to neighbours
    #[arg(long = "cohort-deadline", value_name = "SECONDS")]
    pub cohort: Option<f64>,
    /// The time to fetch the model, train and upload, and for an output client to seal the result. A
    /// trustee round has no other deadline
    #[arg(long = "upload-deadline", value_name = "SECONDS")]
    pub upload: Option<f64>,
    /// The time to send the partial decryption or the key
    #[arg(id = "finish-deadline", long, value_name = "SECONDS")]
    pub finish: Option<f64>,
    /// The time to recover the keys of clients that dropped out after their upload
    #[arg(long = "recover-deadline", value_name = "SECONDS")]
    pub recover: Option<f64>,
}

impl DeadlineSeconds {
    /// The same time for every phase.
    pub fn each(seconds: f64) -> Self {
        Self { each: Some(seconds), ..Self::default() }
    }

    /// The seconds that were given, each with its option.
    pub(crate) fn given(&self) -> [(Name, Option<f64>); 6] {
        [
            (Name::Deadline, self.each),
            (Name::JoinDeadline, self.join),
            (Name::CohortDeadline, self.cohort),
            (Name::UploadDeadline, self.upload),
            (Name::FinishDeadline, self.finish),
            (Name::RecoverDeadline, self.recover),
        ]
    }

    /// Refuses a time that is out of range.
    pub(crate) fn check(&self) -> Result<(), OptionError> {
        for (option, seconds) in self.given() {
            if let Some(seconds) = seconds.filter(|seconds| !(0.001..=LONGEST).contains(seconds)) {
                return Err(option.refused(format!(
                    "{option}: a deadline is from 0.001 to {LONGEST} seconds, not {seconds:?}"
                )));
            }
        }
        Ok(())
    }

    /// Has the first phase wait for clients that are asleep, unless its deadline was given.
    pub fn wait_for_sleepers(&self, spec: &mut Spec, asleep_for: Duration) {
        let (given, first) = match spec.plan.trustees() {
            0 => (self.join, &mut spec.deadlines.join),
            _ => (self.upload, &mut spec.deadlines.upload),
        };
        if given.or(self.each).is_none() {
            *first += asleep_for;
        }
    }

    /// Fills in the defaults, which give a small device time for each of its neighbours.
    /// The times must have passed [`Self::check`].
    pub(crate) fn resolve(&self, plan: &Plan) -> Deadlines {
        let time = |own: Option<f64>, default| {
            Duration::from_secs_f64(own.or(self.each).unwrap_or(default))
        };
        let keying = EACH_NEIGHBOUR * f64::from(plan.neighbours());
        let mut deadlines = Deadlines::each(time(self.join, SHORTEST_DEFAULT));
        deadlines.upload = time(self.upload, TRAINING + keying);
        let keyed = SHORTEST_DEFAULT.max(BESIDES + keying);
        deadlines.cohort = time(self.cohort, keyed);
        deadlines.finish = time(self.finish, keyed);
        deadlines.recover = time(self.recover, keyed);
        deadlines
    }
}

#[cfg(test)]
mod tests {
    use ringsum_aggregator::Options;

    use super::*;

    #[test]
    fn defaults_grow_with_the_neighbours_and_given_times_do_not() {
        let seconds = |given: DeadlineSeconds, clients| {
            let time = given.resolve(&Plan::new(&Options::new(clients, 1)).unwrap());
            [time.join, time.cohort, time.upload, time.finish, time.recover].map(|t| t.as_secs())
        };
        assert_eq!(seconds(DeadlineSeconds::default(), 3), [60, 60, 604, 60, 60]);
        // 88 neighbours, for which a micro:bit needs about 45 seconds in each phase.
        assert_eq!(seconds(DeadlineSeconds::default(), 1000), [60, 206, 776, 206, 206]);
        let given = DeadlineSeconds { upload: Some(9.0), ..DeadlineSeconds::each(5.0) };
        assert_eq!(seconds(given, 1000), [5, 5, 9, 5, 5]);
    }
}
