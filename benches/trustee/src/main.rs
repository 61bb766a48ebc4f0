//! `cost` times a trustee. `privacy [CHART.svg]` trains the digits classifier under noise.

mod chart;
mod cost;
mod digits;
mod fleet;

use anyhow::{Result, bail};

fn main() -> Result<()> {
    let args: Vec<_> = std::env::args().skip(1).collect();
    match Vec::from_iter(args.iter().map(String::as_str))[..] {
        ["cost"] => cost::print(),
        ["privacy"] => digits::print().map(drop),
        ["privacy", path] => Ok(std::fs::write(path, chart::svg(&digits::print()?))?),
        _ => bail!("usage: cost | privacy [CHART.svg]"),
    }
}
