//! The trustees that the server knows, and its connection to each.

use std::{
    str::FromStr,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use ringsum_aggregator::trustee::Offer;
use ringsum_service::{
    dial, members,
    peer::{self, Peer},
};
use tokio::{task::JoinSet, time::sleep};
use tracing::{info, warn};

use super::{Error, hub::lock};

const MOST: usize = 4;
/// How long a reply may take to begin, beside the time for its work.
pub(super) const PATIENCE: Duration = Duration::from_secs(60);
/// How long the opening of a round waits for a trustee that is not there, as one just started is not.
const LAUNCH: Duration = Duration::from_secs(3);

/// A trustee's long-term key, and where it listens: `KEY@HOST:PORT`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TrusteeAddress {
    /// The key that `ringsum trustee key` prints.
    pub key: [u8; 32],
    /// `HOST:PORT`.
    pub address: String,
}

impl FromStr for TrusteeAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (key, address) = text
            .split_once('@')
            .ok_or("give KEY@HOST:PORT, with the key from `ringsum trustee key`")?;
        dial::check(address).map_err(|problem| problem.to_string())?;
        Ok(Self { key: members::parse_key(key)?, address: address.to_owned() })
    }
}

/// In the order of their keys, which is also that of a round.
pub(super) struct Trustees(pub Vec<Arc<Line>>);

/// The way to one trustee.
pub(super) struct Line {
    pub trustee: TrusteeAddress,
    /// Only between exchanges, so that one that is cancelled takes its connection with it.
    idle: Mutex<Option<Peer>>,
    /// Why the last exchange failed, if it did.
    fault: Mutex<Option<String>>,
}

impl Trustees {
    pub fn new(mut trustees: Vec<TrusteeAddress>, own: &[u8; 32]) -> Result<Self, Error> {
        trustees.sort_by_key(|trustee| trustee.key);
        let problem = if trustees.len() > MOST {
            "a server has at most 4 trustees; leave out a --trustee"
        } else if trustees.windows(2).any(|pair| pair[0].key == pair[1].key) {
            "two of --trustee have the same key; each trustee needs its own"
        } else if trustees.iter().any(|trustee| trustee.key == *own) {
            "--trustee has the server's own key; `ringsum trustee key` prints the trustee's"
        } else {
            let line = |trustee| Line { trustee, idle: Mutex::new(None), fault: Mutex::new(None) };
            return Ok(Self(trustees.into_iter().map(line).map(Arc::new).collect()));
        };
        Err(Error::Invalid(problem.to_owned()))
    }

    pub fn find(&self, key: &[u8; 32]) -> Option<&Arc<Line>> {
        self.0.iter().find(|line| line.trustee.key == *key)
    }

    /// How many a round has. Credentials pin them all, so that is never fewer than all.
    pub fn count(&self, wanted: Option<u8>) -> Result<u8, Error> {
        match (self.0.len() as u8, wanted) {
            (0, _) => Err(Error::Invalid(
                "this server has no trustees; start it with `serve --trustee KEY@ADDR`".to_owned(),
            )),
            (count, Some(wanted)) if wanted != count => Err(Error::Invalid(format!(
                "a round has all of the server's trustees, which are {count}; leave out --trustees"
            ))),
            (count, _) => Ok(count),
        }
    }

    /// Has each trustee make keys for a new round, in place of those of its last.
    pub async fn offers(&self, secret: &[u8; 32]) -> Result<Vec<Offer>, Error> {
        let mut asked = JoinSet::new();
        for line in self.0.clone() {
            let secret = zeroize::Zeroizing::new(*secret);
            asked.spawn(async move { line.offer(&secret).await });
        }
        asked.join_all().await.into_iter().collect()
    }
}

impl Line {
    async fn offer(&self, secret: &[u8; 32]) -> Result<Offer, Error> {
        let (TrusteeAddress { key, address }, started) = (&self.trustee, Instant::now());
        let failed = |why: &dyn std::fmt::Display| {
            Error::Conflict(format!(
                "no round was opened, for want of the trustee at {address}: {why}"
            ))
        };
        loop {
            match self.exchange(secret, &Offer::request(), PATIENCE, Offer::LEN).await {
                Ok(reply) => return Offer::parse(*key, &reply).map_err(|refusal| failed(&refusal)),
                Err(peer::Error::Io(_)) if started.elapsed() < LAUNCH => sleep(LAUNCH / 30).await,
                Err(error) => return Err(failed(&error)),
            }
        }
    }

    /// Sends a request, and waits up to `wait` for a reply of at most `limit` bytes to begin.
    pub async fn exchange(
        &self,
        secret: &[u8; 32],
        request: &[u8],
        wait: Duration,
        limit: usize,
    ) -> Result<Vec<u8>, peer::Error> {
        let TrusteeAddress { key, address } = &self.trustee;
        let on = async |mut peer: Peer| {
            let reply = peer.exchange(request, wait, limit as u64).await?;
            *lock(&self.idle) = Some(peer);
            Ok(reply)
        };
        let idle = lock(&self.idle).take();
        let mut outcome = Err(peer::Error::Io(std::io::ErrorKind::NotConnected.into()));
        if let Some(peer) = idle {
            outcome = on(peer).await;
        }
        // A trustee hangs up on a connection that has been idle, and that is no fault.
        if let Err(peer::Error::Io(_)) = outcome {
            outcome = async { on(Peer::dial(address, secret, key).await?).await }.await;
        }
        let fault = outcome.as_ref().err().map(ToString::to_string);
        if std::mem::replace(&mut *lock(&self.fault), fault.clone()) != fault {
            match fault {
                Some(error) => warn!(trustee = address, error, "a trustee does not answer"),
                None => info!(trustee = address, "a trustee answers again"),
            }
        }
        outcome
    }

    /// Why the last exchange failed, if it did.
    pub fn fault(&self) -> Option<String> {
        lock(&self.fault).clone()
    }
}
