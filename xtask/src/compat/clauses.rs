//! Rounds of wire version 2, whose clauses ask for deltas, clips, settings and metrics.

use std::fs;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::build::Programs;
use super::hosts::{self, CLIENT, CLIENTS};
use super::process::{directory, wait_for};
use super::site::Site;
use super::training::{self, BIAS};

/// It cuts about half of the changes to the bias.
const BIAS_CLIP: f64 = 0.125;
/// Notes the round's settings, and reports a weight of 10 more than the client's number.
const TRAIN: &str = r#"printf %s "$RINGSUM_CONFIG" > config-#.json
    echo '{"weight": 1#, "metrics": {"loss": #.5}}' > "$RINGSUM_REPORT"
    cp trained-#.safetensors update-#.safetensors"#;

/// A round with every clause but noise, among neighbours and then with a trustee. The operator, the
/// trustee and every second client are of the `other` version than the server.
pub fn rounds(server: &Programs, other: &Programs) -> Result<()> {
    let fleet = [other, server];
    round(Site::new(server, other, CLIENTS)?, "resilient", fleet).context("among neighbours")?;
    let site = Site::with_trustees(server, other, CLIENTS, &[other], "")?;
    round(site, "trustee", fleet).context("with a trustee")
}

fn round(site: Site, policy: &str, fleet: [&Programs; 2]) -> Result<()> {
    training::write_files(CLIENTS)?;
    site.run(&format!(
        "{} --policy {policy} --clip 0.5 --clip bias={BIAS_CLIP} --max-weight 13 \
         --config rate=0.25 --config name=x --metrics loss",
        training::OPEN
    ))?;
    let line = "update-#.safetensors --model model-#.safetensors --out got-#.safetensors";
    let start = |index| site.training_client(fleet[index % 2], index, line, Some(TRAIN));
    let clients = (0..CLIENTS).map(start).collect::<Result<Vec<_>>>()?;

    let total_weight = (0..CLIENTS).map(|client| 10 + client).sum::<usize>() as f64;
    let (mut changes, mut loss, mut clipped) = (Vec::new(), 0.0, 0.0);
    for client in 0..CLIENTS {
        let share = (10 + client) as f64 / total_weight;
        let mut change: Vec<_> = training::change(client).collect();
        for value in change[..BIAS].iter_mut().filter(|value| value.abs() > BIAS_CLIP) {
            *value = BIAS_CLIP.copysign(*value);
            clipped += share;
        }
        changes.push(change.iter().map(|value| share * value).collect());
        loss += share * (client as f64 + 0.5);
    }

    for (index, client) in clients.into_iter().enumerate() {
        client.exits(0)?;
        check(&format!("got-{index}.safetensors"), &changes)?;
        check(&format!("model-{index}.safetensors"), &[])?;
        let config = fs::read(directory().join(format!("config-{index}.json")))?;
        let config: Value = serde_json::from_slice(&config)?;
        ensure!(config == json!({ "rate": 0.25, "name": "x" }), "c-{index} was told {config}");
    }
    let status = site.json("round result --out mean.safetensors")?;
    check("mean.safetensors", &changes)?;
    for (field, expected) in
        [("/metrics/loss", loss), ("/clipped/bias", clipped), ("/total_weight", total_weight)]
    {
        let reported = status.pointer(field).and_then(Value::as_f64);
        let is_right = reported.is_some_and(|reported| (reported - expected).abs() < 1e-6);
        ensure!(is_right, "{field} is not {expected} in {status}");
    }
    Ok(())
}

fn check(file: &str, changes: &[Vec<f64>]) -> Result<()> {
    let errors = training::errors(file, changes)?;
    ensure!(
        errors.iter().all(|error| error.abs() < 2e-6),
        "{file} is not what the clauses ask for"
    );
    Ok(())
}

/// A client that knows only wire version 1 declines each kind of round of version 2, the status says
/// why, and that client is in the next round.
pub fn declined(old: &Programs, today: &Programs) -> Result<()> {
    let mut site = Site::new(today, today, CLIENTS)?;
    site.add_idle_trustee(today)?;
    hosts::write_updates()?;

    let modes = ["--policy trustee", "--config rate=0.1", "--metrics loss"];
    let client = site.client(old, 0, &format!("{CLIENT} --rounds {}", modes.len() + 1), false)?;
    for mode in modes {
        site.run(&format!("{} {mode}", hosts::OPEN))?;
        let why = wait_for(&format!("the client to decline `{mode}`"), || {
            Ok(site.json("round status")?["clients"][0]["lost"].as_str().map(str::to_owned))
        })?;
        ensure!(why.contains("wire version 2"), "the status of `{mode}` says: {why}");
        site.run("round abort")?;
    }
    site.run(hosts::OPEN)?;
    let _others = (1..CLIENTS)
        .map(|index| site.client(old, index, CLIENT, false))
        .collect::<Result<Vec<_>>>()?;
    let log = client.exits(1)?.1;
    ensure!(log.matches("left round").count() == modes.len(), "the client says:\n{log}");
    hosts::check("got-0.csv", [1; _])
}
