//! Messages through an MQTT broker.

use std::{io, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use reqwest::StatusCode;
use ringsum_client::mqtt::Error::Failed;
use ringsum_mqtt::{Address, BrokerError, Line, LineError};

use super::{
    carrier::{Answer, Carrier},
    http,
};
use crate::link::LinkError;

pub(super) struct Mqtt(Line);

impl Mqtt {
    pub fn new(broker: &str) -> anyhow::Result<Self> {
        Ok(Self(Line::new(Address::parse(broker)?)))
    }
}

#[async_trait]
impl Carrier for Mqtt {
    fn server(&self) -> String {
        self.0.address().to_string()
    }

    async fn exchange(
        &mut self,
        upload: Bytes,
        request: Bytes,
        patience: Duration,
    ) -> Result<Box<dyn Answer>, LinkError> {
        let answer = self.0.exchange(&upload, &request, patience).await.map_err(failure)?;
        Ok(Box::new(Whole(Some(answer.into()))))
    }
}

/// An answer that has all come.
struct Whole(Option<Bytes>);

#[async_trait]
impl Answer for Whole {
    async fn next_piece(&mut self) -> Result<Option<Bytes>, LinkError> {
        Ok(self.0.take())
    }
}

fn failure(error: LineError) -> LinkError {
    match error {
        LineError::Broker(BrokerError::Refused(_) | BrokerError::Forbidden(_)) => {
            LinkError::Rejected(error.to_string())
        }
        // These are the server's statuses, or mean what the server's do.
        LineError::Bridge(Failed(status)) if status != ringsum_mqtt::exchanges::status::GONE => {
            let refusal =
                StatusCode::from_u16(status).ok().and_then(|code| http::check(code).err());
            refusal.unwrap_or_else(|| io::Error::other(error).into())
        }
        _ => io::Error::other(error).into(),
    }
}
