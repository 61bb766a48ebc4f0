//! The options of a round, as the command line has them.

use std::str::FromStr;

use anyhow::ensure;

use crate::options::{PRECISION, RoundOptions, TensorClip};

#[derive(Debug, clap::Args)]
#[command(about = None, long_about = None)]
pub struct RoundArgs {
    /// Clip floats to ±X. With NAME, in which * is any text, clip only those tensors. It can be
    /// repeated [default: 8]
    #[arg(long, help_heading = PRECISION, value_name = "[NAME=]X", allow_hyphen_values = true)]
    clip: Vec<Clip>,
    #[command(flatten)]
    rest: RoundOptions,
}

#[derive(Clone, Debug)]
struct Clip {
    tensors: Option<String>,
    clip: f64,
}

impl FromStr for Clip {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (name, clip) = text.rsplit_once('=').map_or((None, text), |(name, x)| (Some(name), x));
        let clip = clip.trim().parse().map_err(|_| "write X or NAME=X, where X is a number")?;
        Ok(Self { tensors: name.map(Into::into), clip })
    }
}

impl RoundArgs {
    pub fn options(self) -> anyhow::Result<RoundOptions> {
        let mut options = self.rest;
        for Clip { tensors, clip } in self.clip {
            match tensors {
                Some(tensors) => options.clips.push(TensorClip { tensors, clip }),
                None => {
                    ensure!(options.clip.replace(clip).is_none(), "give one --clip without a name")
                }
            }
        }
        Ok(options)
    }
}
