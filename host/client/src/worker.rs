//! `ringsum client` without its printing: rounds one after another, with the state on disk.

use std::{
    fs::File,
    io::Read,
    ops::ControlFlow,
    path::{Path, PathBuf},
};

use anyhow::{Context, bail};
use ringsum_client::{
    self as protocol, Client, FileFlash, MemoryFlash, Outcome, Participant, Reason, Settings,
    credential::Credential,
};
use ringsum_service::disk;
use zeroize::Zeroizing;

use crate::{
    driver::{Ending, Event, HostClient, HostOptions, workspace},
    history::History,
    link::Traffic,
    source::Source,
    supplier::{Supplier, Warn},
};

/// Pages of 4 KiB: the oracle's, a standing cohort's at its largest, and the most for pads.
const ORACLE_PAGES: usize = 2;
const STANDING_PAGES: usize = 9;
const PAD_PAGES: usize = 1 << 20;
/// More than any credential has.
const LONGEST_CREDENTIAL: usize = 1024;

/// Who a worker is, and what it asks of a round.
pub struct Setup {
    /// The aggregator, as `HOST:PORT`.
    pub server: String,
    /// The credential's file.
    pub credential: PathBuf,
    /// Where the state is kept, if not beside the credential.
    pub state_dir: Option<PathBuf>,
    /// The floors.
    pub settings: Settings,
    /// How to use the network.
    pub options: HostOptions,
    /// Whether a failed training stops the worker and keeps its seat, for a next run to go on from.
    /// Otherwise the worker leaves that round.
    pub keep_seat: bool,
}

/// What came of one round.
#[derive(Debug)]
pub enum Turn {
    /// The update is in the sum, and any result is saved.
    Delivered {
        /// The round's number.
        round: u64,
        /// How many of its values were beyond the clip.
        clipped: u64,
    },
    /// The round was under way before the worker came.
    Late {
        /// The round's number.
        round: u64,
    },
    /// The weight was 0, so nothing was sent, and no result comes.
    Weightless {
        /// The round's number.
        round: u64,
    },
    /// There is no result.
    Missed {
        /// The round's number.
        round: u64,
        /// Why, as a sentence for the user.
        why: String,
    },
}

/// A client that takes part in rounds one after another.
pub struct Worker {
    host: HostClient<Client<FileFlash, Vec<u32>, Source, MemoryFlash, FileFlash>>,
    keep_seat: bool,
}

impl Worker {
    /// Reads the credential, and takes its state. Nothing is sent before [`Self::round`].
    pub fn open(
        setup: Setup,
        supplier: impl Supplier + 'static,
        warn: Warn,
    ) -> anyhow::Result<Self> {
        let Setup { server, credential: path, state_dir, settings, options, keep_seat } = setup;
        let unusable = || format!("cannot use the credential {path:?}");
        let stored = read_secret(&path).with_context(unusable)?;
        let credential = Credential::parse(&stored).with_context(unusable)?;

        // Named after the key too, so that a new credential never meets an old one's round numbers.
        let directory = state_dir.as_deref().or(path.parent()).unwrap_or(Path::new(""));
        let state = |extension: &str| {
            let mut name = path.file_stem().unwrap_or_default().to_owned();
            name.push(format!(".{}.{extension}", hex::encode(&credential.public_key()[..4])));
            directory.join(name)
        };
        let flash = |extension, pages| {
            let path = state(extension);
            disk::create_directory(directory)
                .and_then(|()| FileFlash::open(&path, pages))
                .with_context(|| format!("cannot keep the state in {path:?}"))
        };
        let pads = MemoryFlash::new(if supplier.precompute() { PAD_PAGES } else { 0 });
        let history = History::new(state("sent"), &stored);
        let source =
            Source::new(Box::new(supplier), settings.clamp, &state("state"), history, warn)?;
        let client = Client::new(flash("state", ORACLE_PAGES)?, workspace(), source, settings)?
            .with_pads(pads)
            .with_standing(flash("standing", STANDING_PAGES)?);
        Ok(Self { host: HostClient::new(server, credential, client, options), keep_seat })
    }

    /// Waits for a round, or resumes the one on disk, and takes part. After an error the state is
    /// kept, and a new worker goes on with the round.
    pub async fn round(&mut self, observe: impl FnMut(Event<'_>)) -> anyhow::Result<Turn> {
        take_turn(&mut self.host, self.keep_seat, observe).await
    }

    /// The bytes that have crossed the socket.
    pub fn traffic(&self) -> Traffic {
        self.host.traffic()
    }
}

async fn take_turn<C: Participant<App = Source>>(
    host: &mut HostClient<C>,
    keep_seat: bool,
    mut observe: impl FnMut(Event<'_>),
) -> anyhow::Result<Turn> {
    let mut leaving = false;
    let (round, outcome) = loop {
        let ending = host.round_with(|event, source| {
            observe(event);
            let is_stuck = source.failure().is_some() && !leaving;
            if is_stuck { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
        if let Ending::Done { round, outcome } = ending.await? {
            break (round, outcome);
        }
        // A next run would send the same repeat, so there is no seat to keep for it.
        let may_leave =
            |&reason: &Reason| !(keep_seat && host.app().has_joined()) || reason == Reason::Repeat;
        match host.app().failure().and_then(|failure| failure.reason).filter(may_leave) {
            Some(reason) => host.withdraw(reason),
            None => {
                let cause = host.app_mut().finish().err().context("the client fell silent")?;
                bail!("{cause:#}; once that is mended, the same command goes on with the round");
            }
        }
        leaving = true;
    };
    let joined = host.app().has_joined();
    let why = match (outcome, host.app_mut().finish()) {
        (Outcome::Delivered, Ok(clipped)) => return Ok(Turn::Delivered { round, clipped }),
        (Outcome::Ended(protocol::Ending::Closed), _) => return Ok(Turn::Late { round }),
        (Outcome::Left(Reason::NoWeight), _) => return Ok(Turn::Weightless { round }),
        (Outcome::Delivered, Err(cause)) => format!("no result from round {round}: {cause:#}"),
        (_, Err(cause)) if joined => format!("left round {round}: {cause:#}"),
        (_, Err(cause)) => format!("declined round {round}: {cause:#}"),
        (Outcome::Left(reason @ Reason::StateLost), _) => format!(
            "left round {round}: {reason}; either its state was deleted, or another client is \
             using this credential"
        ),
        (Outcome::Left(reason), _) => format!("left round {round}: {reason}"),
        (Outcome::Ended(ending), _) => format!(
            "no result from round {round}: {ending}; the operator's `ringsum round status {round}` \
             says more"
        ),
    };
    Ok(Turn::Missed { round, why })
}

fn read_secret(path: &Path) -> std::io::Result<Zeroizing<Vec<u8>>> {
    // With room to spare, so that no copy is left behind by growing.
    let mut bytes = Zeroizing::new(Vec::with_capacity(2 * LONGEST_CREDENTIAL));
    File::open(path)?.take(LONGEST_CREDENTIAL as u64).read_to_end(&mut bytes)?;
    Ok(bytes)
}
