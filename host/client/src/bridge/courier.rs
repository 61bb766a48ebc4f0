//! The route of a device that talks by message. Each session is one exchange: the device writes its
//! body in pieces, and then reads the answer in pieces.

use std::io;
use std::time::Duration;

use ringsum_client::link::{READ, WRITE};
use ringsum_mqtt::bridge::{Refusal, Server};
use tokio::runtime::Builder;
use tokio::time::timeout;

use super::Route;
use crate::message::bridged_server;

/// The longest body or answer that it holds. That is 25 minutes of a line at 115,200 baud.
const MAX_BODY: usize = 16 << 20;
/// The longest that one post may take.
const POST_TIME: Duration = Duration::from_secs(60);

/// Posts bodies to `serve --http` at `url`, and waits for their answers.
pub fn poster(
    url: &str,
) -> anyhow::Result<impl FnMut(&[u8]) -> io::Result<Vec<u8>> + Send + use<>> {
    let server = bridged_server(url)?;
    let runtime = Builder::new_current_thread().enable_all().build()?;
    Ok(move |body: &[u8]| {
        let post = async { timeout(POST_TIME, server.post(body.into(), MAX_BODY)).await };
        runtime.block_on(post)?.map_err(|refusal| match refusal {
            Refusal::Status(status) => io::Error::other(format!("it gave the status {status}")),
            Refusal::Unreachable(why) => io::Error::other(why),
        })
    })
}

/// Carries each body to the aggregator with `P`, which returns the answer.
pub struct Courier<P> {
    server: String,
    post: P,
}

/// How far an exchange has come.
pub enum Exchange {
    Writing { body: Vec<u8> },
    Reading { answer: Vec<u8>, offset: usize },
}

impl<P: FnMut(&[u8]) -> io::Result<Vec<u8>>> Courier<P> {
    /// One that posts to `server` with `post`.
    pub fn new(server: String, post: P) -> Self {
        Self { server, post }
    }
}

impl<P: FnMut(&[u8]) -> io::Result<Vec<u8>>> Route for Courier<P> {
    type Connection = Exchange;

    fn connect(&mut self) -> io::Result<Exchange> {
        Ok(Exchange::Writing { body: Vec::new() })
    }

    fn relay(&mut self, exchange: &mut Exchange, packet: &[u8]) -> io::Result<Vec<u8>> {
        match (&mut *exchange, packet) {
            (Exchange::Writing { body }, [WRITE, bytes @ ..]) => {
                if body.len() + bytes.len() > MAX_BODY {
                    return Err(io::Error::other("the device's message is longer than 16 MiB"));
                }
                body.extend(bytes);
                Ok(Vec::new())
            }
            (Exchange::Writing { body }, [READ, _, _]) => {
                *exchange = Exchange::Reading { answer: (self.post)(body)?, offset: 0 };
                self.relay(exchange, packet)
            }
            (Exchange::Reading { answer, offset }, &[READ, low, high]) => {
                let rest = &answer[*offset..];
                let piece = &rest[..rest.len().min(u16::from_le_bytes([low, high]).into())];
                *offset += piece.len();
                Ok(piece.to_vec())
            }
            _ => Err(io::Error::other(
                "the device does not talk by message; give --server the address for clients",
            )),
        }
    }

    fn server(&self) -> &str {
        &self.server
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The replies to the packets of one session, from a server that answers with the body reversed.
    fn replies(packets: &[&[u8]]) -> io::Result<Vec<Vec<u8>>> {
        let mut posts = 0..1;
        let mut courier = Courier::new(String::new(), |body: &[u8]| {
            posts.next().expect("one post for one exchange");
            match body {
                [] => Err(io::Error::other("no message")),
                _ => Ok(body.iter().rev().copied().collect()),
            }
        });
        let mut exchange = courier.connect()?;
        packets.iter().map(|packet| courier.relay(&mut exchange, packet)).collect()
    }

    #[test]
    fn a_body_is_posted_whole_and_its_answer_comes_in_pieces_of_the_size_asked_for() {
        let packets: [&[u8]; _] = [b"\x01abc", b"\x01de", &[2, 2, 0], &[2, 0, 1], &[2, 9, 0]];
        assert_eq!(replies(&packets).unwrap(), [&b""[..], b"", b"ed", b"cba", b""]);
    }

    #[test]
    fn a_packet_out_of_turn_a_failed_post_or_too_long_a_body_ends_the_session() {
        let (write, read): (&[u8], &[u8]) = (&[WRITE, 7], &[READ, 1, 0]);
        for packets in [&[&[][..]][..], &[&[3]], &[write, &[READ]], &[write, read, write], &[read]]
        {
            assert!(replies(packets).is_err(), "{packets:?}");
        }
        let longest = vec![WRITE; 1 + MAX_BODY];
        assert!(replies(&[&longest]).is_ok() && replies(&[&longest, write]).is_err());
    }
}
