//! Why the server refused or failed a request. Each message names the way out.
//!
//! A `cause` is text only where it is another crate's own account of what went wrong.
#![allow(missing_docs, reason = "each variant's message documents it")]

use std::{
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use tokio::task::JoinError;

/// A refusal or a failure, sorted by whose fault it is.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Invalid(#[from] Invalid),
    #[error(transparent)]
    NotFound(#[from] NotFound),
    #[error(transparent)]
    Conflict(#[from] Conflict),
    #[error(transparent)]
    TooLarge(#[from] TooLarge),
    #[error(transparent)]
    Unavailable(#[from] Unavailable),
    #[error(transparent)]
    Damaged(#[from] Damaged),
    /// What `ringsum-operator` said, when it planned a round or decoded a result.
    #[error(transparent)]
    Operator(#[from] ringsum_operator::Error),
}

/// The request, or the server's configuration, makes no sense.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Invalid {
    #[error("{name}: {why}")]
    ClientKey { name: String, why: &'static str },
    #[error("{name} cannot be enrolled as revoked")]
    EnrolledAsRevoked { name: String },

    #[error("{cause}")]
    Round { cause: String },
    #[error("round numbers only rise: --number is from {next} to {highest}, not {wanted}")]
    RoundNumber { wanted: u64, next: u64, highest: u64 },
    #[error(
        "a round needs {needed} clients, and {enrolled} are enrolled; `ringsum enroll` adds more"
    )]
    TooFewEnrolled { needed: u32, enrolled: u32 },
    #[error("the model has {given} bytes, but its layout {needed}")]
    ModelLength { given: usize, needed: usize },
    #[error("there is no standing cohort; finish a round with `--standing found`")]
    NoStandingCohort,

    #[error("this server has no trustees; start it with `serve --trustee KEY@ADDR`")]
    NoTrustees,
    #[error("a round has all of the server's trustees, which are {count}; leave out --trustees")]
    TrusteeCount { count: u8 },
    #[error("a server has at most {most} trustees; leave out a --trustee")]
    TooManyTrustees { most: usize },
    #[error("two of --trustee have the same key; each trustee needs its own")]
    RepeatedTrustee,
    #[error("--trustee has the server's own key; `ringsum trustee key` prints the trustee's")]
    OwnKeyAsTrustee,

    #[error("--api speaks plain HTTP; reach a distant server through a tunnel, such as ssh -L")]
    HttpsApi,
    #[error("RINGSUM_TOKEN is not a token")]
    TokenVariable,
    #[error("--api needs the server's token: give --token-file")]
    NoToken,

    #[error("this ringsum was built without clusters; install it with `--features cluster`")]
    BuiltWithoutClusters,
    #[error("cannot use --database: {cause}")]
    DatabaseUrl { cause: String },
    #[error("cannot use --objects: {cause}")]
    ObjectsUrl { cause: String },
}

/// The request names something that does not exist.
#[derive(Clone, Debug, thiserror::Error)]
pub enum NotFound {
    #[error("{name} is not enrolled; `ringsum enroll --list` shows who is")]
    Client { name: String },
    #[error("no round has been opened; `ringsum round open` opens one")]
    NoRoundYet,
    #[error("there is no round {round}; the newest is {newest}")]
    Round { round: u64, newest: u64 },
    #[error("round {round} was deleted, or never opened; `serve --keep-rounds` keeps more")]
    RoundNotKept { round: u64 },
    #[error("round {round} was deleted")]
    RoundDeleted { round: u64 },
    #[error("round {round}: {cause}")]
    UnreadableJournal { round: u64, cause: String },
    #[error("the result of round {round} was deleted")]
    ResultDeleted { round: u64 },
    #[error("{state:?} is not a state directory; name yours with --state")]
    StateDirectory { state: PathBuf },
    #[error(
        "no server is running on {state:?}; start one with `ringsum serve`, or name yours with \
         --state or --api"
    )]
    Server { state: PathBuf },
}

/// The request does not fit the present state.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Conflict {
    #[error("{name} is enrolled already; `ringsum revoke {name}` frees the name")]
    NameTaken { name: String },
    #[error("the key of {name} is another client's")]
    KeyTaken { name: String },

    #[error(
        "round {round} is still running; wait for it with `ringsum round status --wait`, or end it \
         with `ringsum round abort`"
    )]
    OpenWhileRunning { round: u64 },
    #[error("round {round} is still running; `ringsum round abort` ends it without a result")]
    DeleteWhileRunning { round: u64 },
    #[error("round {round} is done already; `ringsum round result` fetches it")]
    AbortWhenDone { round: u64 },
    #[error(
        "only a trustee round can be closed; in round {round}, `ringsum round expel` stops the wait \
         for a client"
    )]
    CloseWithoutTrustees { round: u64 },
    #[error("round {round} was aborted: {reason}")]
    Aborted { round: u64, reason: ringsum_aggregator::Abort },
    #[error(
        "round {round} has an output client, so only its clients can read the result; `ringsum \
         client --out` saves it"
    )]
    ResultHidden { round: u64 },
    #[error("round {round} is still in its {phase} phase; `ringsum round result` waits for it")]
    ResultPending { round: u64, phase: ringsum_aggregator::Phase },
    #[error(
        "--sample {seats} needs that many clients online, and {online} are; wait for more, or draw \
         fewer. `ringsum enroll --online` lists them"
    )]
    TooFewOnline { seats: u32, online: usize },
    #[error("--sample {seats} needs that many clients to draw from, and there are {enrolled}")]
    TooFewToDraw { seats: u32, enrolled: usize },
    #[error("no round was opened, for want of the trustee at {address}: {cause}")]
    Trustee { address: String, cause: String },

    #[error("{cause}")]
    Address { cause: Arc<io::Error> },
    #[error("another ringsum is using {}; stop it, or choose another --state", state.display())]
    DirectoryInUse { state: PathBuf },
    #[error("another ringsum is using {state:?} and names no API; try again, or give --api")]
    DirectoryInUseWithoutApi { state: PathBuf },
    #[error(
        "this state directory is a node's; run `ringsum serve` on it with --database and --objects, \
         or reach another node with --api"
    )]
    DirectoryOfNode,
    #[error(
        "the state directory has clients of its own; `ringsum migrate` moves them into the cluster. \
         A further node needs only server.key and token"
    )]
    DirectoryNotMigrated,

    #[error(
        "this node's server.key is not the cluster's; copy server.key and token from another node"
    )]
    ClusterKey,
    #[error(
        "the database has version {found}, and this release reads only {known}; use the release that \
         wrote it"
    )]
    ClusterVersion { found: i32, known: i32 },
    #[error("a server is using {state:?}; stop it first")]
    MigrateWhileServing { state: PathBuf },
    #[error("round {round} is still running; let it end, or abort it")]
    MigrateWhileRunning { round: u64 },
    #[error(
        "the database has clients or rounds already; migrate into an empty one. If an earlier run \
         got that far, start the nodes on copies of server.key and token"
    )]
    ClusterNotEmpty,
}

/// The request passes one of the server's limits.
#[derive(Clone, Debug, thiserror::Error)]
pub enum TooLarge {
    #[error("a state directory holds at most {most} clients; use another for the rest")]
    Clients { most: usize },
    #[error(
        "an update would have {values} values, and the limit is {most}; average it in parts, or \
         raise `serve --max-values`"
    )]
    Values { values: usize, most: usize },
    #[error("this round needs `serve --max-frame {needed}`")]
    Frame { needed: usize },
    #[error(
        "this round would stage {bytes} bytes, and the limit is {most}; use --finish key, fewer \
         --bits or fewer clients, or raise `serve --max-staged-bytes`"
    )]
    StagedBytes { bytes: u64, most: u64 },
    #[error(
        "the limit on open files is {limit}, and this needs {wanted}; raise it with `ulimit -n \
         {wanted}`, or with `LimitNOFILE={wanted}` under systemd"
    )]
    OpenFiles { limit: u64, wanted: u64 },
}

/// Storage, or the server itself, cannot be used just now.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Unavailable {
    #[error("cannot {verb} {}: {cause}{}", path.display(), advice(cause))]
    Io { verb: String, path: PathBuf, cause: Arc<io::Error> },
    #[error(
        "{} is not a token of at least {shortest} visible ASCII characters; the server makes a new \
         one when it starts without the file",
        path.display()
    )]
    Token { path: PathBuf, shortest: usize },
    #[error(
        "{} has version {found}, and this release reads only up to {known}; use the release that \
         wrote it",
        path.display()
    )]
    DatabaseVersion { path: PathBuf, found: u64, known: u64 },

    #[error("cannot use the database: {cause}")]
    Database { cause: String },
    #[error("cannot use --objects: {cause}")]
    Objects { cause: Arc<io::Error> },
    #[error("cannot delete round {round}'s objects: {cause}")]
    DeleteObjects { round: u64, cause: Arc<io::Error> },
    #[error("the document could not be stored")]
    Delivery,

    #[error("cannot start: {cause}")]
    Runtime { cause: String },
    #[error("round {round} failed in memory and will be restored")]
    RoundPanicked { round: u64 },
    #[error("internal error: {cause}")]
    Task { cause: Arc<JoinError> },
    #[error("the server is stopping")]
    Stopping,
}

fn advice(cause: &io::Error) -> &'static str {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    match cause.kind() {
        StorageFull | QuotaExceeded | FileTooLarge => {
            "; the disk is full: free some space, and nothing acknowledged will be lost"
        }
        _ => "",
    }
}

/// Stored bytes are not those that were written. Trying again will not help.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Damaged {
    #[error(
        "{} is missing, and every credential depends on it; restore it from a backup, or start with \
         an empty state directory",
        path.display()
    )]
    KeyMissing { path: PathBuf },
    #[error("{} is not a server key of version 1; restore it from a backup", path.display())]
    Key { path: PathBuf },
    #[error(
        "{} is damaged or was replaced, and every credential names the key that it had; restore it \
         from a backup, or delete {} to go on with this one",
        path.display(), checks.display()
    )]
    KeyChanged { path: PathBuf, checks: PathBuf },
    #[error(
        "{} is damaged: one bit of it has changed; delete it, and a new token is made",
        path.display()
    )]
    Token { path: PathBuf },
    #[error("{} is damaged; delete it, and it is made anew", path.display())]
    Checks { path: PathBuf },

    #[error(
        "{} is missing, and with it every client and round; restore the whole directory from a \
         backup, or start with an empty one",
        path.display()
    )]
    DatabaseMissing { path: PathBuf },
    #[error("{} is damaged ({cause}); restore the whole directory from a backup", path.display())]
    Database { path: PathBuf, cause: String },
    #[error(
        "{} {sign}, so it is damaged or an older copy; restore the whole directory from a backup, \
         or delete {} to go on without the latest enrolments, revocations and rounds",
        path.display(), checks.display()
    )]
    RolledBack { path: PathBuf, sign: Rollback, checks: PathBuf },
    #[error(
        "{} is of a round that {} has never heard of, so that is damaged or an older copy; restore \
         the whole directory from a backup, or move the files of rounds after {newest} away",
        file.display(), database.display()
    )]
    UnknownRoundFile { file: PathBuf, database: PathBuf, newest: u64 },
    #[error("the database has lost client number {client}; restore it from a backup")]
    ClientLost { client: u64 },
    #[error("the standing cohort is damaged ({cause}); found another")]
    StandingCohort { cause: ringsum_aggregator::Malformed },
    #[error("{}: {cause}; a backup may have it", location.display())]
    Result { location: PathBuf, cause: String },

    #[error("round {round}: {cause}")]
    Journal { round: u64, cause: String },
    #[error("the database has a damaged row of kind {kind} for round {round}")]
    LogRow { kind: u8, round: u64 },
    #[error("the database's ringsum_head is empty")]
    LogHead,
    #[error(
        "the database has lost commits: it was restored, or failed over to a copy that was behind. \
         Restart every node, abort the running round, and have the clients train again"
    )]
    LogForked,
}

/// What shows that a state directory's database has gone back.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum Rollback {
    #[error("has {found} commits, but had {seen}")]
    FewerCommits { found: u64, seen: u64 },
    #[error("is not the one that this directory had")]
    OtherDatabase,
}

impl Error {
    /// Describes a failure to `verb` the file at `path`.
    pub(crate) fn io(verb: &str, path: &Path, cause: io::Error) -> Self {
        Unavailable::Io { verb: verb.to_owned(), path: path.to_owned(), cause: cause.into() }.into()
    }

    /// Whether it says that a round is not kept, or no longer.
    pub(crate) fn is_round_gone(&self) -> bool {
        matches!(self, Self::NotFound(what) if !matches!(what, NotFound::UnreadableJournal { .. }))
    }

    /// Whether, met in restoring a round, it costs that round and nothing else.
    pub(crate) fn loses_one_round(&self) -> bool {
        matches!(
            self,
            Self::NotFound(_) | Self::Damaged(Damaged::Journal { .. } | Damaged::LogRow { .. })
        )
    }
}

impl From<JoinError> for Error {
    fn from(cause: JoinError) -> Self {
        Unavailable::Task { cause: cause.into() }.into()
    }
}

/// The form in which an error leaves the server: its kind, and its message.
impl From<Error> for ringsum_operator::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Invalid(why) => Self::Invalid(why.to_string()),
            Error::NotFound(why) => Self::NotFound(why.to_string()),
            Error::Conflict(why) => Self::Conflict(why.to_string()),
            Error::TooLarge(why) => Self::TooLarge(why.to_string()),
            Error::Unavailable(why) => Self::Storage(why.to_string()),
            Error::Damaged(why) => Self::Damaged(why.to_string()),
            Error::Operator(error) => error,
        }
    }
}
