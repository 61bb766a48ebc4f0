//! The trustees that the server knows, and its connection to each.

use std::{
    mem,
    str::FromStr,
    sync::{Arc, Mutex},
    time::Duration,
};

use backon::Retryable;
use ringsum_aggregator::trustee::Offer;
use ringsum_service::{
    channel::trustee::{Error as ChannelError, TrusteeChannel},
    dial, members, retry,
    sync::lock,
};
use tokio::task::JoinSet;
use tracing::{info, warn};
use zeroize::Zeroizing;

use crate::{
    base::{
        Error,
        error::{Conflict, Invalid},
    },
    storage::Directory,
};

const MOST: usize = 4;
/// How long a reply may take to begin, beside the time for its work.
pub const REPLY_WAIT: Duration = Duration::from_secs(60);
/// How long the opening of a round waits for a trustee that is not there, as one just started is not.
const LAUNCH: Duration = Duration::from_secs(3);
const DIAL_AGAIN: Duration = Duration::from_millis(100);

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
pub struct Trustees(Vec<Arc<TrusteeClient>>);

impl Trustees {
    pub(super) fn new(
        mut trustees: Vec<TrusteeAddress>,
        directory: &Directory,
    ) -> Result<Self, Invalid> {
        trustees.sort_by_key(|trustee| trustee.key);
        if trustees.len() > MOST {
            return Err(Invalid::TooManyTrustees { most: MOST });
        }
        if trustees.windows(2).any(|pair| pair[0].key == pair[1].key) {
            return Err(Invalid::RepeatedTrustee);
        }
        if trustees.iter().any(|trustee| trustee.key == directory.public_key()) {
            return Err(Invalid::OwnKeyAsTrustee);
        }
        let client = |trustee| {
            Arc::new(TrusteeClient {
                trustee,
                server_secret: Zeroizing::new(*directory.secret()),
                idle: Mutex::new(None),
                fault: Mutex::new(None),
            })
        };
        Ok(Self(trustees.into_iter().map(client).collect()))
    }

    pub fn find(&self, key: &[u8; 32]) -> Option<&Arc<TrusteeClient>> {
        self.0.iter().find(|client| client.trustee.key == *key)
    }

    /// How many a round has. Credentials pin them all, so that is never fewer than all.
    pub fn count(&self, wanted: Option<u8>) -> Result<u8, Invalid> {
        match self.0.len() as u8 {
            0 => Err(Invalid::NoTrustees),
            count if wanted.is_some_and(|wanted| wanted != count) => {
                Err(Invalid::TrusteeCount { count })
            }
            count => Ok(count),
        }
    }

    /// How many did not answer their last question.
    pub fn failing(&self) -> usize {
        self.0.iter().filter(|client| client.fault().is_some()).count()
    }

    /// Has each trustee make keys for a new round, in place of those of its last.
    pub async fn offers(&self) -> Result<Vec<Offer>, Error> {
        let mut asked = JoinSet::new();
        for client in self.0.clone() {
            asked.spawn(async move { client.offer().await });
        }
        asked.join_all().await.into_iter().collect()
    }
}

/// The server's connection to one trustee, which it makes again whenever it is needed.
pub struct TrusteeClient {
    pub trustee: TrusteeAddress,
    server_secret: Zeroizing<[u8; 32]>,
    /// Only between exchanges, so that one that is cancelled takes its connection with it.
    idle: Mutex<Option<TrusteeChannel>>,
    /// Why the last exchange failed, if it did.
    fault: Mutex<Option<String>>,
}

impl TrusteeClient {
    async fn offer(&self) -> Result<Offer, Error> {
        let failed = |cause| Conflict::Trustee { address: self.trustee.address.clone(), cause };
        let request = Offer::request();
        let reply = (|| self.exchange(&request, REPLY_WAIT, Offer::LEN))
            .retry(retry::every(DIAL_AGAIN, LAUNCH))
            .when(|error| matches!(error, ChannelError::Io(_)))
            .await
            .map_err(|error| failed(error.to_string()))?;
        Offer::parse(self.trustee.key, &reply).map_err(|refusal| failed(refusal.to_string()).into())
    }

    /// Sends a request, and waits up to `wait` for a reply of at most `limit` bytes to begin.
    pub async fn exchange(
        &self,
        request: &[u8],
        wait: Duration,
        limit: usize,
    ) -> Result<Vec<u8>, ChannelError> {
        let outcome = self.exchange_or_redial(request, wait, limit as u64).await;
        let fault = outcome.as_ref().err().map(ToString::to_string);
        if mem::replace(&mut *lock(&self.fault), fault.clone()) != fault {
            let trustee = &self.trustee.address;
            match fault {
                Some(error) => warn!(trustee, error, "a trustee does not answer"),
                None => info!(trustee, "a trustee answers again"),
            }
        }
        outcome
    }

    async fn exchange_or_redial(
        &self,
        request: &[u8],
        wait: Duration,
        limit: u64,
    ) -> Result<Vec<u8>, ChannelError> {
        let exchange_on = async |mut channel: TrusteeChannel| {
            let reply = channel.exchange(request, wait, limit).await?;
            *lock(&self.idle) = Some(channel);
            Ok(reply)
        };
        let idle = lock(&self.idle).take();
        if let Some(channel) = idle {
            match exchange_on(channel).await {
                // A trustee hangs up on a connection that has been idle, and that is no fault.
                Err(ChannelError::Io(_)) => {}
                outcome => return outcome,
            }
        }
        let TrusteeAddress { key, address } = &self.trustee;
        exchange_on(TrusteeChannel::dial(address, &self.server_secret, key).await?).await
    }

    /// Why the last exchange failed, if it did.
    pub fn fault(&self) -> Option<String> {
        lock(&self.fault).clone()
    }
}
