//! Imports run only downward through a crate's layers, and never in a circle.

mod imports;

use imports::{Crate, Module};
use std::collections::{BTreeMap, BTreeSet};

/// A crate's top modules. Each may use only those on later lines.
type Layers = &'static [&'static [&'static str]];

const AGGREGATOR: Layers = &[
    &["replica"],
    &["round"],
    &["protocol"],
    &["tally", "trustee"],
    &["journal"],
    &["status", "error"],
    &["spec"],
    &["plan"],
    &["staging", "dp"],
    &["base"],
];

const SERVER: Layers = &[
    &["server", "access", "migrate"],
    &["backends"],
    &["net"],
    &["admin"],
    &["cluster", "no_cluster", "local"],
    &["rounds"],
    &["round"],
    &["peers"],
    &["storage"],
    &["base"],
];

const TRUSTEE: Layers = &[
    &["options", "port"],
    &["actor"],
    &["directory", "members", "monitor", "limits"],
    &["journal"],
];

#[test]
fn the_server_keeps_to_its_layers() {
    assert_eq!(faults(&Crate::read("host/server/src"), SERVER), [""; 0]);
}

#[test]
fn the_trustees_service_keeps_to_its_layers() {
    assert_eq!(faults(&Crate::read("host/trustee/src"), TRUSTEE), [""; 0]);
}

#[test]
fn the_aggregator_keeps_to_its_layers() {
    assert_eq!(faults(&Crate::read("aggregator/src"), AGGREGATOR), [""; 0]);
}

/// What is wrong with a crate's imports. One that goes through a re-export counts for where it ends.
///
/// A module may use what the modules around it define, as when a type's methods are in several files. But
/// nothing may use what the crate root defines, since that is the top layer.
fn faults(source: &Crate, layers: Layers) -> Vec<String> {
    let depth = |name: &String| layers.iter().position(|layer| layer.contains(&name.as_str()));
    let mut faults = BTreeSet::new();
    for name in source.top_modules().filter(|name| depth(name).is_none()) {
        faults.insert(format!("{name} is in no layer"));
    }
    // Which modules of one folder use which others, each with all that is in it.
    let mut uses = BTreeMap::<Module, BTreeSet<Module>>::new();
    for (from, to) in source.imports() {
        let shared = from.iter().zip(&to).take_while(|(a, b)| a == b).count();
        if to.is_empty() && !from.is_empty() {
            faults.insert(format!("{} uses the crate root", from.join("::")));
        } else if shared < from.len() && shared < to.len() {
            if shared == 0 && depth(&from[0]) >= depth(&to[0]) {
                faults.insert(format!("{} uses {}, which is not below it", from.join("::"), to[0]));
            }
            uses.entry(from[..=shared].to_vec()).or_default().insert(to[..=shared].to_vec());
        }
    }
    for module in uses.keys().filter(|module| is_on_a_circle(&uses, module)) {
        faults.insert(format!("{} is on an import circle", module.join("::")));
    }
    faults.into_iter().collect()
}

fn is_on_a_circle(uses: &BTreeMap<Module, BTreeSet<Module>>, start: &Module) -> bool {
    let mut reached = BTreeSet::new();
    let mut to_visit = vec![start];
    while let Some(module) = to_visit.pop() {
        for next in uses.get(module).into_iter().flatten() {
            if reached.insert(next) {
                to_visit.push(next);
            }
        }
    }
    reached.contains(start)
}

#[test]
fn each_kind_of_fault_is_found() {
    let with = |low: &str, second: &str| {
        let source = Crate::parse([
            ("lib.rs", "mod high; mod low; pub use high::{First as One}; pub struct Root;"),
            ("high/mod.rs", "mod first; mod second; pub use first::First; use crate::low::Low;"),
            ("high/first.rs", "use super::{second::{self, Second}}; pub struct First;"),
            ("high/second.rs", second),
            ("low.rs", low),
        ]);
        faults(&source, &[&["high"], &["low"]])
    };
    let harmless = "/// [`crate::One`]\npub(crate) struct Low; mod tests { use crate::One; }";
    assert_eq!(with(harmless, "use crate::low::*;"), [""; 0]);
    assert_eq!(
        with("fn f() { let _ = crate::One; }", ""),
        [
            "high is on an import circle",
            "low is on an import circle",
            "low uses high, which is not below it"
        ]
    );
    assert_eq!(with("use super::Root;", ""), ["low uses the crate root"]);
    assert_eq!(
        with("", "use super::First;"),
        ["high::first is on an import circle", "high::second is on an import circle"]
    );
    let unlisted = Crate::parse([("lib.rs", "mod new;"), ("new.rs", "")]);
    assert_eq!(faults(&unlisted, &[]), ["new is in no layer"]);
}
