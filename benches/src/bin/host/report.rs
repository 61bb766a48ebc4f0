//! The figures, as JSON and as Markdown tables.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result};
use ringsum_measure::{Row, Steps, WholeRound};
use serde::Serialize;

/// The numbers of clients at which setup is timed.
pub const FLEETS: [usize; 5] = [32, 64, 128, 256, 512];

#[derive(Default, Serialize)]
pub struct Report {
    pub rows: Vec<Row>,
    pub precomputed_ns_per_value: BTreeMap<&'static str, f64>,
    pub setup_ms: BTreeMap<&'static str, BTreeMap<usize, f64>>,
    pub whole_rounds: Vec<WholeRound>,
}

impl Report {
    pub fn to_json(&self) -> Result<serde_json::Value> {
        let mut json = serde_json::to_value(self)?;
        let totals = self.rows.iter().map(|row| (&row.name, row.ns_per_value.total()));
        json["total_ns_per_value"] = totals.collect();
        Ok(json)
    }

    /// Each table, with the name that marks its place in the docs.
    pub fn tables(&self) -> Vec<(&'static str, String)> {
        vec![
            ("steps", self.steps()),
            ("precomputation", self.precomputation()),
            ("setup", self.setup()),
            ("rounds", self.rounds()),
        ]
    }

    fn steps(&self) -> String {
        let rival = self.rows.iter().find(|row| row.name == "fhe-math-one-limb");
        let rows = self.rows.iter().map(|row| {
            let total = row.ns_per_value.total();
            let steps = row
                .ns_per_value
                .to_array()
                .map(|ns| if ns > 0.0 { format!("{ns:.1}") } else { String::new() });
            let speed = rival.map(|rival| format!("{:.2}×", rival.ns_per_value.total() / total));
            let rest = [
                format!("**{total:.1}**"),
                speed.unwrap_or_default(),
                format!("{:.2}", row.bytes_per_value),
            ];
            (row.name.as_str(), steps.into_iter().chain(rest).collect())
        });
        let rest = ["total", "speed against one limb", "bytes sent"];
        table("ns a value", Steps::NAMES.into_iter().chain(rest).map(String::from), rows)
    }

    fn precomputation(&self) -> String {
        let rows = self.rows.iter().filter_map(|row| {
            let with_pad = self.precomputed_ns_per_value.get(row.name.as_str())?;
            let Steps { digest, encrypt, .. } = row.ns_per_value;
            let gain = |both: f64| format!("{:.1}×", (encrypt + both) / (with_pad + both));
            Some((row.name.as_str(), vec![format!("{with_pad:.2}"), gain(0.0), gain(digest)]))
        });
        let columns = ["encrypt with a pad", "speed against no pad", "counting the digest"];
        table("ns a value", columns.map(String::from), rows)
    }

    fn setup(&self) -> String {
        let rows = self
            .setup_ms
            .iter()
            .map(|(&name, times)| (name, times.values().map(|ms| format!("{ms:.1}")).collect()));
        table("setup, ms", FLEETS.map(|clients| format!("{clients} clients")), rows)
    }

    fn rounds(&self) -> String {
        let rows = self.whole_rounds.iter().map(|round| {
            let counts = [round.clients as usize, round.values, round.lost, round.cores];
            let costs = [
                Some(round.seconds),
                round.server_cpu_seconds,
                round.server_peak_bytes.map(|bytes| bytes as f64 / f64::from(1 << 20)),
                Some(round.upload_bytes as f64 / round.values as f64),
            ];
            let costs = costs.map(|cost| cost.map_or(String::new(), |cost| format!("{cost:.1}")));
            (round.name.as_str(), counts.iter().map(usize::to_string).chain(costs).collect())
        });
        let columns = [
            "clients",
            "values",
            "lost",
            "cores",
            "seconds",
            "server's CPU, s",
            "server's peak, MiB",
            "bytes sent a value",
        ];
        table("whole round", columns.map(String::from), rows)
    }

    /// Draws the chart, and replaces what follows each `<!-- NAME -->` up to `<!-- end -->`.
    pub fn rewrite(&self, docs: &Path) -> Result<()> {
        let path = docs.join("performance.md");
        let mut page = std::fs::read_to_string(&path)
            .with_context(|| format!("cannot read {}", path.display()))?;
        for (name, table) in self.tables() {
            let marker = format!("<!-- {name} -->\n");
            let (before, rest) =
                page.split_once(&marker).with_context(|| format!("no place for {name}"))?;
            let end = rest.find("<!-- end -->").with_context(|| format!("no end to {name}"))?;
            page = format!("{before}{marker}\n{table}\n{}", &rest[end..]);
        }
        std::fs::write(docs.join("performance.svg"), crate::chart::svg(&self.rows))?;
        Ok(std::fs::write(path, page)?)
    }
}

fn table<'a>(
    corner: &str,
    columns: impl IntoIterator<Item = String>,
    rows: impl Iterator<Item = (&'a str, Vec<String>)>,
) -> String {
    let header = std::iter::once(corner.into()).chain(columns).collect();
    let rows = rows.map(|(name, cells)| [vec![format!("`{name}`")], cells].concat());
    let lines: Vec<Vec<String>> = std::iter::once(header).chain(rows).collect();
    let width =
        |column: usize| lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0);
    let mut text = String::new();
    for (index, line) in lines.iter().enumerate() {
        text += &format!("| {:1$} |", line[0], width(0));
        text.extend(
            (1..line.len()).map(|column| format!(" {:>1$} |", line[column], width(column))),
        );
        if index == 0 {
            text += &format!("\n|{}|", "-".repeat(width(0) + 2));
            text.extend(
                (1..line.len()).map(|column| format!("{}:|", "-".repeat(width(column) + 1))),
            );
        }
        text.push('\n');
    }
    text
}
