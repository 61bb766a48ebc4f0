//! Rounds of emulated boards, each on a `ringsum bridge`, and hosts.
//!
//! Training is deterministic, so a firmware must give the same mean with any server and any library.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use xtask::cortex_m::Image;
use xtask::{output, root, setup};

use super::build::{Programs, Version};
use super::process::{Process, directory};
use super::site::{ENDLESS_TRAINING, Site, ringsum};
use super::tensors::{self, Tensor};

const CLIENTS: usize = 4;
/// Where a provisioned board holds its credential and samples, which no new program may move.
const REGIONS: [(&str, u32); 2] = [("credential", 0x30000), ("samples", 0x31000)];

/// An example for boards, and the round that it takes part in.
pub struct Application {
    /// One for each board. The other clients are hosts, which send the model back unchanged.
    images: &'static [Image],
    model: Model,
    has_trustee: bool,
}

#[derive(Clone, Copy)]
enum Model {
    /// The classifier of the firmware in Rust, which is all zeros.
    Digits,
    /// The pictures of the example in C, which are all grey.
    Pictures,
}

pub const DIGITS: Application = Application {
    images: &[Image::MPS2, Image::MICROBIT_QEMU],
    model: Model::Digits,
    has_trustee: false,
};
pub const DIGITS_WITH_TRUSTEE: Application =
    Application { images: &[Image::MICROBIT_TRUSTEE_DEMO], has_trustee: true, ..DIGITS };
pub const PICTURES: Application =
    Application { images: &[Image::MPS2_C], model: Model::Pictures, has_trustee: false };
pub const PICTURES_WITH_TRUSTEE: Application = Application { has_trustee: true, ..PICTURES };

impl Model {
    fn file(self) -> &'static str {
        match self {
            Self::Digits => "model.npy",
            Self::Pictures => "model.safetensors",
        }
    }

    /// A shell command by which a host reports the metrics that a round on it asks for.
    fn report(self) -> &'static str {
        match self {
            Self::Digits => "true",
            Self::Pictures => r#"echo '{"metrics": {"distance": 0}}' > "$RINGSUM_REPORT""#,
        }
    }

    /// Writes the file, and returns the options of a round on it.
    fn write(self) -> Result<&'static str> {
        match self {
            Self::Digits => {
                fs::copy(root().join("firmware-example/model.npy"), directory().join(self.file()))?;
                Ok("--bits 14")
            }
            Self::Pictures => {
                let pictures = Tensor::f32("pictures", &[10, 64], &[0.25; 640]);
                tensors::write(self.file(), &[pictures, Tensor::i8("counts", &[0; 10])])?;
                Ok("--deltas --metrics distance")
            }
        }
    }
}

/// Each version's boards, bridges and hosts with the other's server and trustee.
pub fn both_ways(application: &Application, old: &Version, today: &Version) -> Result<()> {
    let rounds = Rounds::new(application, today)?;
    for (own, other, name) in [(old, today, "the release's"), (today, old, "today's")] {
        let fleet = rounds.fleet(own, |image| own.image(image))?;
        let expected = rounds.run(own.programs()?, &fleet)?;
        let mean = rounds.run(other.programs()?, &fleet);
        mean.and_then(|mean| same(mean, expected))
            .with_context(|| format!("with {name} firmware"))?;
    }
    Ok(())
}

/// The images that `rebuild` makes of the release and today's library, with today's programs.
pub fn rebuilt(
    application: &Application,
    old: &Version,
    today: &Version,
    rebuild: fn(&Version, Image) -> Result<PathBuf>,
) -> Result<()> {
    let rounds = Rounds::new(application, today)?;
    let expected = rounds.run(old.programs()?, &rounds.fleet(old, |image| old.image(image))?)?;
    let fleet = rounds.fleet(today, |image| rebuild(old, image))?;
    same(rounds.run(today.programs()?, &fleet)?, expected)
}

/// New programs for the server, the hosts and the first board, once that has uploaded. QEMU keeps a
/// micro:bit's flash in memory, so any other board stays as it is.
pub fn upgrade(application: &Application, old: &Version, today: &Version) -> Result<()> {
    let rounds = Rounds::new(application, today)?;
    let before = rounds.fleet(old, |image| old.image(image))?;
    let after = rounds.fleet(today, |image| today.image(image))?;
    let expected = rounds.run(before.programs, &before)?;

    let mut site = rounds.open(before.programs)?;
    let mut boards = rounds.boards(&site, &before)?;
    let hosts = rounds.hosts(&site, &before, Some(CLIENTS - 1))?;
    site.reach("upload", CLIENTS - 1)?;
    drop((boards.remove(0), hosts));
    site.upgrade(after.programs)?;
    let _upgraded = (rounds.board(&site, &after, 0)?, rounds.hosts(&site, &after, None)?);
    same(result(&site)?, expected)
}

/// The clients' side of a round: the boards' images, and the programs of the bridges and the hosts.
struct Fleet<'a> {
    programs: &'a Programs,
    images: Vec<PathBuf>,
}

struct Board {
    _bridge: Process,
    _qemu: Process,
}

/// Runs an application's rounds.
struct Rounds<'a> {
    application: &'a Application,
    /// It has the boards' samples.
    rig: PathBuf,
}

impl<'a> Rounds<'a> {
    fn new(application: &'a Application, today: &Version) -> Result<Self> {
        setup::qemu()?;
        Ok(Self { application, rig: today.programs()?.directory.join("rig") })
    }

    fn fleet<'v>(
        &self,
        programs: &'v Version,
        build: impl Fn(Image) -> Result<PathBuf>,
    ) -> Result<Fleet<'v>> {
        let images = self.application.images.iter().copied().map(build).collect::<Result<_>>()?;
        Ok(Fleet { programs: programs.programs()?, images })
    }

    fn run(&self, server: &Programs, fleet: &Fleet) -> Result<Outcome> {
        let site = self.open(server)?;
        let _clients = (self.boards(&site, fleet)?, self.hosts(&site, fleet, None)?);
        result(&site)
    }

    /// Gives the boards their samples, and opens a round on the untrained model.
    fn open<'p>(&self, server: &'p Programs) -> Result<Site<'p>> {
        let Application { images, model, has_trustee } = *self.application;
        let (site, policy) = if has_trustee {
            (Site::with_trustees(server, server, CLIENTS, &[server], "")?, "trustee")
        } else {
            (Site::new(server, server, CLIENTS)?, "resilient")
        };
        for index in 0..images.len() {
            let mut rig = Command::new(&self.rig);
            rig.args(["samples", &index.to_string(), "24", &format!("c-{index}.samples")]);
            output(rig.current_dir(directory()))?;
        }
        let (file, options) = (model.file(), model.write()?);
        site.run(&format!("round open --model {file} --policy {policy} --deadline 120 {options}"))?;
        Ok(site)
    }

    fn boards(&self, site: &Site, fleet: &Fleet) -> Result<Vec<Board>> {
        (0..fleet.images.len()).map(|index| self.board(site, fleet, index)).collect()
    }

    /// Powers up board `index`, and joins it to the server. An `mps2-an386` keeps its flash in a file.
    fn board(&self, site: &Site, fleet: &Fleet, index: usize) -> Result<Board> {
        let machine = self.application.images[index].machine.context("QEMU has no such board")?;
        let mut qemu = setup::command(setup::QEMU);
        qemu.args(["-machine", machine, "-display", "none", "-monitor", "none", "-semihosting"]);
        qemu.args(["-serial", "pty", "-kernel"]).arg(&fleet.images[index]);
        for (region, address) in REGIONS {
            let loader = format!("loader,file=c-{index}.{region},addr={address},force-raw=on");
            qemu.args(["-device", &loader]);
        }
        let mut qemu = Process::start(&format!("board-{index}"), qemu.current_dir(directory()))?;
        let port = qemu
            .says(|out| Some(out.split_once("redirected to ")?.1.split_once(' ')?.0.to_owned()))?;
        let line = format!("bridge {port} --server {}", site.address(index));
        let bridge =
            Process::start(&format!("bridge-{index}"), &mut ringsum(fleet.programs, &line))?;
        Ok(Board { _bridge: bridge, _qemu: qemu })
    }

    /// Starts the hosts, of which `held` does not upload.
    fn hosts(&self, site: &Site, fleet: &Fleet, held: Option<usize>) -> Result<Vec<Process>> {
        let (file, report) = (self.application.model.file(), self.application.model.report());
        let line = format!("update-#-{file} --model given-#-{file}");
        let train = format!("cp given-#-{file} update-#-{file} && {report}");
        let host = |index| {
            let train = if held == Some(index) { ENDLESS_TRAINING } else { &train };
            site.training_client(fleet.programs, index, &line, Some(train))
        };
        (fleet.images.len()..CLIENTS).map(host).collect()
    }
}

/// What a round gave. The hosts change nothing, so it is the boards' work.
struct Outcome {
    mean: Vec<f64>,
    /// The metric of the example in C.
    distance: Option<f64>,
}

fn result(site: &Site) -> Result<Outcome> {
    let status = site.json("round result --out mean.safetensors")?;
    let whole = status["lost"] == 0 && status["roster"].as_array().map(Vec::len) == Some(CLIENTS);
    ensure!(whole, "a client was lost: {}", status["clients"]);
    let mean = tensors::values("mean.safetensors")?;
    // Both models end in a hundred values that are all the same.
    let has_moved = mean.iter().rev().take(100).any(|value| Some(value) != mean.last());
    ensure!(has_moved, "the boards learned nothing");
    Ok(Outcome { mean, distance: status["metrics"]["distance"].as_f64() })
}

fn same(outcome: Outcome, expected: Outcome) -> Result<()> {
    let differs = "is not the one that this firmware gives its own server";
    ensure!(outcome.mean == expected.mean, "the mean {differs}");
    ensure!(outcome.distance == expected.distance, "the metric {differs}");
    Ok(())
}
