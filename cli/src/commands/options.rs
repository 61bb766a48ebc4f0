//! The options of a round, as the command line has them.

use std::str::FromStr;

use anyhow::ensure;

use crate::options::{RoundOptions, TensorClip};

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Options of the round", about = None, long_about = None)]
pub struct RoundArgs {
    /// Clip floats to ±X, or those of the tensors that match NAME, with *; repeatable [default: 8]
    #[arg(long, value_name = "[NAME=]X", allow_hyphen_values = true)]
    clip: Vec<Clip>,
    #[command(flatten)]
    rest: RoundOptions,
}

#[derive(Clone, Debug)]
struct Clip(Option<String>, f64);

impl FromStr for Clip {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (name, clip) = text.rsplit_once('=').map_or((None, text), |(name, x)| (Some(name), x));
        let clip = clip.trim().parse().map_err(|_| "write X or NAME=X, where X is a number")?;
        Ok(Self(name.map(Into::into), clip))
    }
}

impl RoundArgs {
    pub fn options(self) -> anyhow::Result<RoundOptions> {
        let mut options = self.rest;
        for Clip(name, clip) in self.clip {
            match name {
                Some(tensors) => options.clips.push(TensorClip { tensors, clip }),
                None => {
                    ensure!(options.clip.replace(clip).is_none(), "give one --clip without a name")
                }
            }
        }
        Ok(options)
    }
}
