//! What a `--train` command reports beside its update.

use std::{collections::BTreeMap, fs::File, io, io::Read, path::Path};

use anyhow::{Context, anyhow, ensure};
use ringsum_tensors::update::Update;
use serde::Deserialize;

/// Far more than the most metrics take.
const LONGEST: u64 = 1 << 20;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Report {
    weight: Option<f64>,
    #[serde(default)]
    metrics: BTreeMap<String, f64>,
}

/// Gives `update` the weight and the metrics in a report, if there is one.
pub(crate) fn apply(path: &Path, update: &mut Update) -> anyhow::Result<()> {
    let mut json = Vec::new();
    match File::open(path).and_then(|file| file.take(LONGEST).read_to_end(&mut json)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        read => read.with_context(|| format!("cannot read {path:?}"))?,
    };
    let json = json.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&json);
    let Report { weight, metrics } = serde_json::from_slice(json).map_err(|error| {
        anyhow!(
            "what the --train command wrote to $RINGSUM_REPORT is not a report ({}); write \
             {{\"weight\": W, \"metrics\": {{NAME: X}}}}, with finite numbers",
            error.to_string().replace(char::is_control, " ")
        )
    })?;
    if let Some(weight) = weight {
        ensure!(
            f64::from(weight as u32) == weight,
            "the --train command reports the weight {weight:?}, but a weight is a whole number from 0 \
             to 4294967295; scale fractions up"
        );
        update.weight = weight as u32;
    }
    update.metrics = metrics;
    Ok(())
}
