//! A broker's URL, and the topics under its prefix.

use std::{env, fmt};

use percent_encoding::percent_decode_str;

const PORT: u16 = 1883;
const LONGEST_PREFIX: usize = 128;
const LONGEST_NAME: usize = 64;

/// What is wrong with a URL. It never repeats the URL, which may hold a password.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadAddress {
    /// It is not of the form at all.
    #[error(
        "give the broker as mqtt://[USER:PASSWORD@]HOST[:PORT]/PREFIX, and percent-encode the user \
         and the password"
    )]
    Form,
    /// It asks for TLS.
    #[error("there is no TLS to the broker; reach it through a tunnel, and give mqtt://")]
    Tls,
    /// The prefix would not stay text in a topic.
    #[error(
        "the broker's prefix must have at most 128 bytes, in levels of letters, digits, `-`, `_` \
         and `.` with one `/` between them"
    )]
    Prefix,
}

/// Which way a packet goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    /// From a device to the bridge.
    Up,
    /// From the bridge to a device.
    Down,
}

/// `mqtt://[USER:PASSWORD@]HOST[:PORT]/PREFIX`. It is shown without the user and the password.
#[derive(Clone)]
pub struct Address {
    pub(crate) host: String,
    pub(crate) port: u16,
    pub(crate) user: Option<String>,
    pub(crate) password: Option<String>,
    prefix: String,
}

impl Address {
    /// Whether `text` is meant as a broker's URL.
    pub fn is_meant(text: &str) -> bool {
        let scheme = text.split_once("://").map(|(scheme, _)| scheme.to_ascii_lowercase());
        matches!(scheme.as_deref(), Some("mqtt" | "mqtts"))
    }

    /// Reads a URL. `RINGSUM_MQTT_USER` and `RINGSUM_MQTT_PASSWORD` stand in for what it leaves out.
    pub fn parse(url: &str) -> Result<Self, BadAddress> {
        let mut address = Self::from_url(url)?;
        address.user = address.user.or_else(|| env::var("RINGSUM_MQTT_USER").ok());
        address.password = address.password.or_else(|| env::var("RINGSUM_MQTT_PASSWORD").ok());
        Ok(address)
    }

    fn from_url(url: &str) -> Result<Self, BadAddress> {
        let (scheme, rest) = url.split_once("://").ok_or(BadAddress::Form)?;
        match &*scheme.to_ascii_lowercase() {
            "mqtt" => {}
            "mqtts" => return Err(BadAddress::Tls),
            _ => return Err(BadAddress::Form),
        }
        let (authority, prefix) = rest.split_once('/').ok_or(BadAddress::Form)?;
        let (login, place) = authority.rsplit_once('@').unwrap_or(("", authority));
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let (host, port) = match place.rsplit_once(':').filter(|_| !place.ends_with(']')) {
            Some((host, port)) => (host, port.parse().map_err(|_| BadAddress::Form)?),
            None => (place, PORT),
        };
        if host.is_empty() || !host.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(BadAddress::Form);
        }
        if prefix.len() > LONGEST_PREFIX || !prefix.split('/').all(is_level) {
            return Err(BadAddress::Prefix);
        }
        let (user, password) = (decode(user)?, decode(password)?);
        Ok(Self { host: host.into(), port, user, password, prefix: prefix.into() })
    }

    /// The topic of a device's packets that go this way. With `+` it is the filter for every device.
    pub(crate) fn topic(&self, way: Way, device: &str) -> String {
        let way = match way {
            Way::Up => "up",
            Way::Down => "down",
        };
        format!("{}/{way}/{device}", self.prefix)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "mqtt://{}:{}/{}", self.host, self.port, self.prefix)
    }
}

/// The device that a topic is for, if it has a name that a device may have.
pub(crate) fn device_of(topic: &[u8]) -> Option<&str> {
    let (_, name) = str::from_utf8(topic).ok()?.rsplit_once('/')?;
    (name.len() <= LONGEST_NAME && is_level(name)).then_some(name)
}

/// Such text means nothing to a broker, and nothing to a terminal.
fn is_level(text: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    !text.is_empty() && text.bytes().all(is_plain)
}

fn decode(text: &str) -> Result<Option<String>, BadAddress> {
    let text = percent_decode_str(text).decode_utf8().map_err(|_| BadAddress::Form)?;
    Ok((!text.is_empty()).then(|| text.into_owned()))
}
