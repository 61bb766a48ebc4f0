//! Who is online at each node. A node posts its `--keep-rounds` and its clients, and
//! reads the others' when it is asked.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use super::Node;
use crate::{Error, Hub, blocking};

/// The time between posts, and what each client on a post adds to it.
const EVERY: Duration = Duration::from_millis(500);
const EACH_CLIENT: Duration = Duration::from_micros(2);

pub(super) struct Presence {
    /// Names this node, until it stops.
    node: u64,
}

impl Default for Presence {
    fn default() -> Self {
        Self { node: rand::random() }
    }
}

fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// Each client's number, and the minute since 1970 by which it is due; 0 if it is not asleep.
fn emit(mut online: Vec<(u64, Duration)>) -> Vec<u8> {
    online.sort_unstable();
    let due =
        |wait: Duration| if wait.is_zero() { 0 } else { (now() + wait).as_secs().div_ceil(60) };
    let numbers = online.into_iter().flat_map(|(client, wait)| [client as u32, due(wait) as u32]);
    numbers.flat_map(u32::to_le_bytes).collect()
}

impl Presence {
    /// Posts for ever.
    pub async fn publish(&self, node: &Arc<Node>, hub: &Arc<Hub>) {
        let (mut posted, id) = (None, self.node);
        loop {
            let (node, hub) = (node.clone(), hub.clone());
            let post = move || {
                let post =
                    [&hub.limits.keep_rounds.to_le_bytes()[..], &emit(hub.gate.online())].concat();
                node.log()
                    .post(id, (posted.as_ref() != Some(&post)).then_some(&post))
                    .map(|()| post)
            };
            posted = blocking(post).await.ok();
            let clients = posted.as_ref().map_or(0, |post| post.len() as u32 / 8);
            tokio::time::sleep(EVERY + EACH_CLIENT * clients).await;
        }
    }
}

impl Node {
    /// The clients that are online at other nodes, each with the time until it is due if it sleeps.
    pub fn online_elsewhere(&self) -> Result<Vec<(u64, Duration)>, Error> {
        let (posts, now) = (self.log().posts(self.presence.node)?, now());
        let entry = |bytes: &[u8; 8]| {
            let both = u64::from_le_bytes(*bytes);
            (both & u64::from(u32::MAX), Duration::from_secs(60 * (both >> 32)).saturating_sub(now))
        };
        Ok(posts.iter().flat_map(|post| post.as_chunks().0.iter().skip(1)).map(entry).collect())
    }

    /// The most rounds that another node is set to keep.
    pub fn kept_elsewhere(&self) -> Result<u64, Error> {
        let posts = self.log().posts(self.presence.node)?;
        Ok(posts
            .iter()
            .filter_map(|post| post.first_chunk().copied())
            .map(u64::from_le_bytes)
            .max()
            .unwrap_or(0))
    }
}
