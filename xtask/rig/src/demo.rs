//! `cargo xtask demo`.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use rig::device::{Cut, Moment, Post};
use rig::firmware::Firmware;
use rig::training::{CLIENTS, Federation, Setting, accuracy};
use ringsum::files::Tensors;
use ringsum_aggregator::Phase;
use ringsum_client::message::REQUEST_LEN;
use xtask::cortex_m::Image;

const DEVICES: [Image; 3] = [Image::MPS2, Image::MPS2, Image::MICROBIT_QEMU];
const ROUNDS: u64 = 6;

pub fn run() -> Result<()> {
    let mut images = DEVICES.into_iter().chain([Image::MICROBIT_MESSAGE_DEMO]);
    images.try_for_each(|image| Firmware::get(image).map(drop))?;
    average_samples()?;
    train()?;
    take_turns()
}

fn average_samples() -> Result<()> {
    println!("\n1. Eight model updates from samples/, averaged in private by `ringsum simulate`\n");
    let (samples, scratch) = (xtask::root().join("samples"), tempfile::tempdir()?);
    let out = scratch.path().join("mean.npy");
    let mut simulate = rig::ringsum()?;
    simulate.arg("simulate").args((0..8).map(|i| samples.join(format!("client-{i}.npy"))));
    let report = xtask::output(simulate.args(["--json", "--out"]).arg(&out))?;
    let report: serde_json::Value = serde_json::from_str(&report)?;
    let field = |name| report[name].as_f64().with_context(|| format!("simulate gave no {name}"));

    let floats = |path| -> Result<Vec<f64>> {
        Ok(Tensors::read(path)?.iter().flat_map(|tensor| tensor.floats()).collect())
    };
    let (private, plain) = (floats(out)?, floats(samples.join("mean.npy"))?);
    let error = private.iter().zip(&plain).map(|(a, b)| (a - b).abs()).fold(0.0, f64::max);
    let (bound, bytes, values) = (field("error_bound")?, field("upload_bytes")?, plain.len());
    println!("   error   {error:.1e} at most against the plaintext mean; the bound is {bound:.1e}");
    println!("   sent    {bytes} bytes by each client, for {values} values");
    println!("   time    {:.2} s", field("seconds")?);
    ensure!(private.len() == values && error <= bound, "the result is outside its error bound");
    Ok(())
}

fn train() -> Result<()> {
    let hosts = CLIENTS - DEVICES.len();
    println!(
        "\n2. Federated training: two emulated Cortex-M4s, a micro:bit and {hosts} host clients\n"
    );
    let start = Instant::now();
    let mut federation = Federation::start(&DEVICES)?;
    federation.devices[2].plan([Cut::at(2, Moment::Sending(Phase::Upload, 4))]);

    let mut table = Vec::new();
    for round in 1..=ROUNDS {
        let (losses, news) = match round {
            2 => (vec![], ": the micro:bit loses power halfway through its upload"),
            3 => (vec![Phase::Upload], ": a host is lost before its upload"),
            4 => (vec![Phase::Finish], ": a host is lost after its upload, which still counts"),
            _ => (vec![], ""),
        };
        println!("   round {round}{news}");
        let roster = federation.round(&Setting { losses, ..Setting::default() })?.roster.len();
        table.push((round, roster, accuracy(&federation.model), accuracy(&federation.plain)));
    }

    println!("\n   Accuracy on held-out digits\n\n   round  roster  private  plaintext");
    for (round, roster, private, plain) in &table {
        println!("   {round:>5}  {roster:>6}  {private:>6.1}%  {plain:>8.1}%");
    }
    println!("\n   Every sum was exact for its roster. {} s in all.", start.elapsed().as_secs());
    Ok(())
}

fn take_turns() -> Result<()> {
    const BOARDS: usize = 4;
    const IMAGE: Image = Image::MICROBIT_MESSAGE_DEMO;
    println!(
        "\n3. A trustee round by message: {BOARDS} micro:bits that are never on together, then two hosts\n"
    );
    let (mut federation, setting) =
        (Federation::with_trustee(&[IMAGE; BOARDS])?, Setting::default());
    let round = federation.open(&setting)?;
    for board in 0..BOARDS {
        // The first is also switched off between sealing its upload and sending it.
        let cuts = if board == 0 { vec![Cut::at(round, Moment::SEALED)] } else { vec![] };
        let device = federation.visit(board, IMAGE, cuts)?;
        // It goes on asking for the next round until its power is gone.
        let posts = device.posts();
        let upload = posts.iter().rposition(|post| post.up > REQUEST_LEN).context("no upload")?;
        drop(device);
        let (name, exchanges) = (&federation.members[board].name, upload + 1);
        println!("   {name} is switched off, after {exchanges} exchanges:");
        for Post { up, down } in &posts[..exchanges] {
            let what = if *up > REQUEST_LEN { "upload, receipt" } else { "request, model" };
            println!("      {what:<15} {up:>6} bytes up {down:>6} bytes down");
        }
    }
    let roster = federation.finish(round, &setting)?.roster.len();
    let accuracy = accuracy(&federation.model);
    println!("\n   The sum of all {roster} was exact, and its model reads {accuracy:.1}% right.");
    Ok(())
}
