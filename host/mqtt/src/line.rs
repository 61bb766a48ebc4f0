//! A host client's exchanges through a broker, with the [`Carrier`] that a device uses.

use std::time::Duration;

use ringsum_client::mqtt::{self, Action, Carrier, MAX_PACKET, Settings};
use tokio::time::{Instant, timeout};

use crate::address::{Address, Way};
use crate::connection::{BrokerError, Connection};

/// The most of an answer that is kept. Anyone at the broker could send one without an end.
const LONGEST_ANSWER: usize = 1 << 30;

/// Why an exchange failed. The aggregator may have stored its upload all the same.
#[derive(Debug, thiserror::Error)]
pub enum LineError {
    /// The broker is out of reach.
    #[error(transparent)]
    Broker(#[from] BrokerError),
    /// The bridge is, or it has no answer.
    #[error(transparent)]
    Bridge(#[from] mqtt::Error),
    /// The answer went on past the limit.
    #[error("the answer is longer than 1 GiB")]
    TooLong,
}

/// A client's way to a bridge. Nothing is sent before its first exchange.
pub struct Line {
    address: Address,
    /// Its client identifier, and the last level of its topics.
    name: String,
    connection: Option<Connection>,
}

impl Line {
    /// A line under a random name.
    pub fn new(address: Address) -> Self {
        Self { address, name: format!("{:016x}", rand::random::<u64>()), connection: None }
    }

    /// Where it leads.
    pub fn address(&self) -> &Address {
        &self.address
    }

    /// Sends an upload, which may be empty, and a request, and returns the answer. It fails if the
    /// bridge is silent for `patience`.
    pub async fn exchange(
        &mut self,
        upload: &[u8],
        request: &[u8],
        patience: Duration,
    ) -> Result<Vec<u8>, LineError> {
        loop {
            let is_kept = self.connection.is_some();
            let mut connection = match self.connection.take() {
                Some(kept) => kept,
                None => {
                    Connection::open(&self.address, &self.name, Way::Down, Some(&self.name)).await?
                }
            };
            let mut buffer = vec![0; MAX_PACKET];
            let carrier = Carrier::new(&mut buffer, Settings::default(), rand::random());
            let mut exchange = Exchange { carrier, connection: &mut connection, name: &self.name };
            match exchange.run(upload, request, patience).await {
                // The broker may have hung up during a long training, which is no news.
                Err(LineError::Broker(_)) if is_kept => {}
                Err(error) => return Err(error),
                Ok(answer) => {
                    self.connection = Some(connection);
                    return Ok(answer);
                }
            }
        }
    }
}

struct Exchange<'a> {
    carrier: Carrier<'a>,
    connection: &'a mut Connection,
    name: &'a str,
}

impl Exchange<'_> {
    async fn run(
        &mut self,
        upload: &[u8],
        request: &[u8],
        patience: Duration,
    ) -> Result<Vec<u8>, LineError> {
        let (mut written, mut is_requested, mut answer) = (0, false, Vec::new());
        let mut heard = Instant::now();
        loop {
            match self.carrier.poll()? {
                Action::Publish(payload) => {
                    self.connection.publish(Way::Up, self.name, payload.to_vec()).await?;
                }
                Action::Receive { ms } => {
                    let left = patience.saturating_sub(heard.elapsed());
                    match timeout(left.min(Duration::from_millis(ms.into())), self.receive()).await
                    {
                        Ok(received) => {
                            received?;
                            heard = Instant::now();
                        }
                        Err(_) if heard.elapsed() >= patience => {
                            return Err(mqtt::Error::Silent.into());
                        }
                        Err(_) => self.carrier.time_out(),
                    }
                }
                Action::Rewind => {
                    written = self.carrier.write(0, upload);
                    is_requested = false;
                }
                Action::Ready if written < upload.len() => {
                    written += self.carrier.write(written, &upload[written..]);
                }
                Action::Ready if !is_requested => {
                    self.carrier.request(request);
                    is_requested = true;
                }
                Action::Ready => match self.carrier.answer() {
                    [] => return Ok(answer),
                    piece if answer.len() + piece.len() > LONGEST_ANSWER => {
                        return Err(LineError::TooLong);
                    }
                    piece => {
                        answer.extend(piece);
                        self.carrier.consume(piece.len());
                    }
                },
            }
        }
    }

    async fn receive(&mut self) -> Result<(), BrokerError> {
        while !self.carrier.receive(&self.connection.receive().await?.payload) {}
        Ok(())
    }
}
