//! Who is online at each node. A node posts its `--keep-rounds` and its clients, and reads the others'
//! posts when it is asked.
//!
//! ```text
//! 0             8        12    16
//! | keep-rounds | client | due | client | due | …
//! ```
//!
//! `due` is the minute since 1970 by which a client that sleeps is to return, and 0 for one that is
//! awake.

use std::{sync::Arc, time::Duration};

use ringsum_client::internals::wire::Reader;

use super::node::Node;
use crate::{
    base::{Error, blocking},
    peers::Online,
};

/// The time between posts, and what each client on a post adds to it.
const EVERY: Duration = Duration::from_millis(500);
const EACH_CLIENT: Duration = Duration::from_micros(2);

pub struct Presence {
    node: Arc<Node>,
    /// Names this node, until it stops.
    id: u64,
}

impl Presence {
    pub fn new(node: Arc<Node>) -> Self {
        Self { node, id: rand::random() }
    }

    /// Posts for ever.
    pub async fn run(self: &Arc<Self>) {
        let mut posted = None;
        loop {
            let presence = self.clone();
            posted = blocking(move || presence.post(posted)).await.ok();
            let clients = posted.as_ref().map_or(0, |post| post.len() as u32 / 8);
            self.node.context.clock.sleep(EVERY + EACH_CLIENT * clients).await;
        }
    }

    /// Gives the post as it now stands. It is sent only if it is not the `last` again.
    fn post(&self, last: Option<Vec<u8>>) -> Result<Vec<u8>, Error> {
        let context = &self.node.context;
        let mut online = self.node.peers.connections.online();
        online.sort_unstable();
        let now = context.clock.unix_time();
        let mut post = context.limits.keep_rounds.to_le_bytes().to_vec();
        for Online { client, asleep_for } in online {
            let due =
                if asleep_for.is_zero() { 0 } else { (now + asleep_for).as_secs().div_ceil(60) };
            post.extend((client as u32).to_le_bytes());
            post.extend((due as u32).to_le_bytes());
        }
        let is_new = last.as_ref() != Some(&post);
        self.node.log().post(self.id, is_new.then_some(&post))?;
        Ok(post)
    }

    /// The clients that are online at other nodes.
    pub fn online_elsewhere(&self) -> Result<Vec<Online>, Error> {
        let posts = self.node.log().posts(self.id)?;
        let now = self.node.context.clock.unix_time();
        let mut online = Vec::new();
        for post in posts {
            let mut r = Reader(post.get(size_of::<u64>()..).unwrap_or_default());
            while let (Ok(client), Ok(due)) = (r.u32(), r.u32()) {
                let asleep_for = Duration::from_secs(60 * u64::from(due)).saturating_sub(now);
                online.push(Online { client: client.into(), asleep_for });
            }
        }
        Ok(online)
    }

    /// The most rounds that another node is set to keep.
    pub fn kept_elsewhere(&self) -> Result<u64, Error> {
        let posts = self.node.log().posts(self.id)?;
        Ok(posts.iter().filter_map(|post| Reader(post).u64().ok()).max().unwrap_or(0))
    }
}
