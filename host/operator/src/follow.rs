//! Following a round from the operator's side, through a restart of the server too.

use std::{
    ops::ControlFlow,
    thread,
    time::{Duration, Instant},
};

use crate::{
    remote::{Remote, RemoteError},
    status::RoundStatus,
};

/// The least time between two looks at a round.
const SHORTEST_PAUSE: Duration = Duration::from_millis(5);
/// The most.
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// How long the server may stay away.
const RESTART: Duration = Duration::from_secs(60);

/// Finds the server's API, which may have moved when the server restarts.
pub type Connect<'a> = &'a dyn Fn() -> Result<Remote, RemoteError>;

/// What one look at a round found.
#[derive(Debug)]
pub enum Poll<'a> {
    /// It is running. The lists of names are left out.
    Running(&'a RoundStatus),
    /// The server cannot say, for this reason, and will be asked again.
    Waiting(&'a str),
}

/// Waits for a round, or the newest, to end either way. Gives `None` if `observe` breaks first.
pub fn follow(
    connect: Connect,
    round: Option<u64>,
    observe: impl FnMut(Poll) -> ControlFlow<()>,
) -> Result<Option<RoundStatus>, RemoteError> {
    follow_then(connect, round, observe, |_, status| Ok(status))
}

/// The same, and then gives the round's last status to `fetch`, again if the server goes away meanwhile.
pub fn follow_then<T>(
    connect: Connect,
    mut round: Option<u64>,
    mut observe: impl FnMut(Poll) -> ControlFlow<()>,
    mut fetch: impl FnMut(&Remote, RoundStatus) -> Result<T, RemoteError>,
) -> Result<Option<T>, RemoteError> {
    let mut remote = connect()?;
    let began = Instant::now();
    let mut heard: Option<Instant> = None;
    loop {
        let look = remote.status(round, false).and_then(|status| {
            round = Some(status.round);
            if !status.phase.is_over() {
                return Ok(ControlFlow::Continue(status));
            }
            // Only once, or a fetch that always fails would be tried for ever.
            heard.get_or_insert_with(Instant::now);
            fetch(&remote, remote.status(round, true)?).map(ControlFlow::Break)
        });
        let flow = match look {
            Ok(ControlFlow::Break(fetched)) => return Ok(Some(fetched)),
            Ok(ControlFlow::Continue(status)) => {
                heard = Some(Instant::now());
                observe(Poll::Running(&status))
            }
            Err(RemoteError::Unavailable(why)) => observe(Poll::Waiting(&why)),
            Err(RemoteError::Unreachable { .. })
                if heard.is_some_and(|at| at.elapsed() < RESTART) =>
            {
                remote = connect().unwrap_or(remote);
                observe(Poll::Waiting("the server is away; waiting for it to return"))
            }
            Err(error) => return Err(error),
        };
        if flow.is_break() {
            return Ok(None);
        }
        thread::sleep((began.elapsed() / 8).clamp(SHORTEST_PAUSE, LONGEST_PAUSE));
    }
}
