//! The options of `round open` that say who takes part, and as what.

use anyhow::bail;

use crate::operator::{RoundRequest, StandingRole};

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Who takes part", about = None, long_about = None)]
pub struct Seats {
    /// Take the first N clients to arrive. Seats that stay empty count as dropouts [default: everyone
    /// who may join]
    #[arg(long, value_name = "N")]
    clients: Option<u32>,
    /// Draw N clients at random from those that are online
    #[arg(long, value_name = "N", conflicts_with = "clients")]
    sample: Option<u32>,
    /// Let only these clients join. With --sample, draw from these
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    only: Option<Vec<String>>,
    /// The largest weight that a client may give its update [default: 1]
    #[arg(long, value_name = "W")]
    max_weight: Option<u32>,
    /// Weights that the server knows and applies. Only these clients join. They need --policy strict
    #[arg(long, value_name = "NAME=W,...", value_delimiter = ',', value_parser = parse_weight)]
    public_weights: Vec<(String, u32)>,
    /// Let this client finish, so that the clients get the result and the server does not
    #[arg(long, value_name = "NAME", conflicts_with = "out")]
    output_client: Option<String>,
    /// Exchange keys once for many rounds. It needs --policy strict
    #[arg(long, value_name = "ROLE")]
    standing: Option<StandingRole>,
}

impl Seats {
    pub fn fill(self, request: &mut RoundRequest) -> anyhow::Result<()> {
        for (name, weight) in self.public_weights {
            if request.public_weights.insert(name.clone(), weight).is_some() {
                bail!("--public-weights names {name:?} twice");
            }
        }
        request.clients = self.clients;
        request.sample = self.sample;
        request.only = self.only;
        request.max_weight = self.max_weight;
        request.output_client = self.output_client;
        request.standing = self.standing;
        Ok(())
    }
}

fn parse_weight(text: &str) -> Result<(String, u32), &'static str> {
    let pair = text.split_once('=').and_then(|(name, w)| Some((name.to_owned(), w.parse().ok()?)));
    pair.ok_or("give NAME=WEIGHT, with a whole number as the weight")
}
