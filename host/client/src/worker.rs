//! `ringsum client` without its printing: rounds one after another, with the state on disk.

use std::{
    collections::BTreeMap,
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use ringsum_client::{
    Client, FileFlash, MemoryFlash, Settings,
    credential::{self, Credential},
    trustee,
};
use ringsum_service::disk;
use ringsum_tensors::files::check_output;
use zeroize::Zeroizing;

use crate::{
    driver::{Event, HostClient, HostOptions, Stopped, workspace},
    history::History,
    link::Traffic,
    message::{self, MessageClient, ModelFile},
    source::{Rules, Source},
    supplier::{Guards, Supplier, Warn},
    turn::{self, Host, RoundReport, TrusteeClient},
    uploader::Uploader,
};

/// Pages of 4 KiB: the oracle's, a standing cohort's at its largest, and the most for pads.
const ORACLE_PAGES: usize = 2;
const STANDING_PAGES: usize = 9;
const PAD_PAGES: usize = 1 << 20;
/// More than any credential has.
const LONGEST_CREDENTIAL: usize = 1024;

/// Who a worker is, and what it asks of a round.
pub struct Setup {
    /// The aggregator, as `HOST:PORT`, or as a URL to reach it by message.
    pub server: String,
    /// The credential's file.
    pub credential: PathBuf,
    /// Where the state is kept, if not beside the credential.
    pub state_dir: Option<PathBuf>,
    /// The floors.
    pub settings: Settings,
    /// What is asked of each update.
    pub guards: Guards,
    /// How to use the network.
    pub options: HostOptions,
    /// Whether a failed training stops the worker and keeps its seat, for a next run to go on from.
    /// Otherwise the worker leaves that round.
    pub keep_seat: bool,
    /// By message, the file that takes each sealed upload in place of the aggregator. No result is
    /// then waited for.
    pub save_upload: Option<PathBuf>,
}

/// A client that takes part in rounds one after another.
pub struct Worker {
    client: Keyed,
    keep_seat: bool,
}

/// The credential decides which rounds a worker joins (rule 13).
enum Keyed {
    Neighbours(Box<HostClient<Neighbour>>),
    Trustees(Box<Uploader<HostClient<TrusteeClient>>>),
    /// By trustees too, and without a connection.
    Messages(Box<Uploader<MessageClient>>),
}

type Neighbour = Client<FileFlash, Vec<u32>, Source, MemoryFlash, FileFlash>;

impl Worker {
    /// Reads the credential, and takes its state. Nothing is sent before [`Self::round`].
    pub fn open(
        setup: Setup,
        supplier: impl Supplier + 'static,
        warn: Warn,
    ) -> anyhow::Result<Self> {
        let Setup {
            server,
            credential: path,
            state_dir,
            settings,
            guards,
            options,
            keep_seat,
            save_upload,
        } = setup;
        if let Some(file) = &save_upload {
            check_output(
                file,
                &[Some(&path), guards.trained_on.as_ref()]
                    .into_iter()
                    .flatten()
                    .collect::<Vec<_>>(),
            )?;
        }
        let unusable = || format!("cannot use the credential {path:?}");
        let stored = read_secret(&path).with_context(unusable)?;
        let (credential, pinned) = match trustee::Credential::parse(&stored) {
            Err(credential::Error::NoTrustees) => Credential::parse(&stored).map(|own| (own, None)),
            pinned => pinned.map(|pinned| (pinned.channel(), Some(pinned))),
        }
        .with_context(unusable)?;
        let carrier = message::carrier(&server)?;
        ensure!(
            carrier.is_none() || pinned.is_some(),
            "only trustee rounds go by message, and the credential {path:?} pins no trustee; give \
             the server as HOST:PORT, or use a credential from `ringsum provision`"
        );
        ensure!(
            carrier.is_some() || save_upload.is_none(),
            "only a round by message has an upload to save; give the server as a URL"
        );

        // Named after the key too, so that a new credential never meets an old one's round numbers.
        let directory = state_dir.as_deref().or(path.parent()).unwrap_or(Path::new(""));
        let mut name = path.file_stem().unwrap_or_default().to_owned();
        name.push(format!(".{}.state", hex::encode(&credential.public_key()[..4])));
        let state = directory.join(name);
        let unkept = || format!("cannot keep the state in {state:?}");

        let pads = MemoryFlash::new(if supplier.precompute() { PAD_PAGES } else { 0 });
        let awaits_result = supplier.awaits_result() && save_upload.is_none();
        let rules = Rules {
            guards,
            clamp: settings.clamp || pinned.is_some(),
            needs_noise: pinned.as_ref().is_some_and(|pinned| pinned.min_noise() > 0),
        };
        let history = History::new(state.with_extension("sent"), &stored);
        let source = Source::new(Box::new(supplier), rules, &state, history, warn)?;
        disk::create_directory(directory).with_context(unkept)?;
        let client = if let Some(pinned) = pinned {
            let mut client =
                trustee::Client::new(pinned, workspace(), source, settings).with_ml_kem();
            if let Some(carrier) = carrier {
                let host = |awaited| {
                    let store = ModelFile::open(state.with_extension("model"));
                    MessageClient::new(client, carrier, store, options, awaits_result, awaited)
                        .saving_to(save_upload)
                };
                let uploader = Uploader::open(host, &state, awaits_result).with_context(unkept)?;
                Keyed::Messages(Box::new(uploader))
            } else {
                let host = |awaited| {
                    if let Some(round) = awaited {
                        client.await_result(round);
                    }
                    HostClient::new(server, credential, client, options)
                };
                let uploader = Uploader::open(host, &state, awaits_result).with_context(unkept)?;
                Keyed::Trustees(Box::new(uploader))
            }
        } else {
            let flash = |extension, pages| {
                FileFlash::open(state.with_extension(extension), pages).with_context(unkept)
            };
            let client = Client::new(flash("state", ORACLE_PAGES)?, workspace(), source, settings)?
                .with_pads(pads)
                .with_standing(flash("standing", STANDING_PAGES)?);
            Keyed::Neighbours(Box::new(HostClient::new(server, credential, client, options)))
        };
        Ok(Self { client, keep_seat })
    }

    /// Waits for a round, or resumes the one on disk, and takes part. After an error the state is
    /// kept, and a new worker goes on with the round.
    pub async fn round(
        &mut self,
        mut observe: impl FnMut(Event<'_>),
    ) -> anyhow::Result<RoundReport> {
        match &mut self.client {
            Keyed::Trustees(uploader) => uploader.round(self.keep_seat, observe).await,
            Keyed::Messages(uploader) => uploader.round(self.keep_seat, observe).await,
            Keyed::Neighbours(host) => {
                match turn::play(&mut **host, self.keep_seat, &mut observe).await? {
                    Stopped::Done { round, outcome } => {
                        Ok(turn::conclude(&mut **host, round, outcome))
                    }
                    _ => turn::stop(host.app_mut()),
                }
            }
        }
    }

    /// The metrics of the last result that was saved, if its round had an output client. Otherwise
    /// they are the operator's to read.
    pub fn metrics(&self) -> BTreeMap<String, f64> {
        let Keyed::Neighbours(host) = &self.client else { return BTreeMap::new() };
        host.app().hidden_metrics().cloned().unwrap_or_default()
    }

    /// The bytes that have crossed the socket, or by message, those of the messages.
    pub fn traffic(&self) -> Traffic {
        match &self.client {
            Keyed::Neighbours(host) => host.traffic(),
            Keyed::Trustees(uploader) => uploader.host().traffic(),
            Keyed::Messages(uploader) => uploader.host().traffic(),
        }
    }

    /// How many exchanges it has begun, if it talks by message.
    pub fn exchanges(&self) -> Option<u64> {
        let Keyed::Messages(uploader) = &self.client else { return None };
        Some(uploader.host().exchanges())
    }
}

fn read_secret(path: &Path) -> std::io::Result<Zeroizing<Vec<u8>>> {
    // With room to spare, so that no copy is left behind by growing.
    let mut bytes = Zeroizing::new(Vec::with_capacity(2 * LONGEST_CREDENTIAL));
    File::open(path)?.take(LONGEST_CREDENTIAL as u64).read_to_end(&mut bytes)?;
    Ok(bytes)
}
