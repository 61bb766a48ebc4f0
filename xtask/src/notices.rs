//! `cargo xtask notices`: the licences of the crates that a package links, from Cargo's metadata.
//!
//! They are written whenever a package is made, and never committed, so they cannot go stale.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use xtask::{cargo, output, root};

/// The name of the notices in a package.
pub const FILE: &str = "LICENSE-THIRD-PARTY";
/// How the names of the files with a crate's terms begin, in lower case.
const TERMS: [&str; 6] = ["license", "licence", "unlicense", "copying", "copyright", "notice"];

/// Somebody else's crate.
struct Dependency {
    /// Its name and its version.
    title: String,
    license: String,
    authors: Vec<String>,
    /// The files with its terms.
    texts: BTreeSet<String>,
}

/// The notices of one of the project's packages, with every feature and on every platform.
pub fn of(package: &str) -> Result<String> {
    let tree =
        ["tree", "--locked", "--all-features", "--target=all", "--edges=normal,no-proc-macro"];
    let mut list = cargo();
    list.args(tree).args(["--prefix=none", "--no-dedupe", "--package", package]);
    let linked = output(&mut list)?;
    let linked: BTreeSet<_> = linked.lines().collect();

    let metadata = ["metadata", "--locked", "--all-features", "--format-version=1"];
    let metadata: Value =
        serde_json::from_str(&output(cargo().args(metadata).current_dir(root()))?)?;
    let mut dependencies = Vec::new();
    // The project's own packages have no source but their path.
    let packages = metadata["packages"].as_array().into_iter().flatten();
    for package in packages.filter(|package| !package["source"].is_null()) {
        let field = |name: &str| package[name].as_str().unwrap_or_default();
        let title = format!("{} v{}", field("name"), field("version"));
        if linked.contains(title.as_str()) {
            let directory = Path::new(field("manifest_path")).with_file_name("");
            let mut files = files_with_terms(&directory)?;
            files.extend(package["license_file"].as_str().map(|file| directory.join(file)));
            dependencies.push(Dependency {
                title,
                license: package["license"].as_str().unwrap_or("its own terms").into(),
                authors: serde_json::from_value(package["authors"].clone())?,
                texts: files.iter().map(|file| read(file)).collect::<Result<_>>()?,
            });
        }
    }
    ensure!(!dependencies.is_empty(), "Cargo names no dependency of {package}");
    render(package, &dependencies)
}

/// Some crates keep the terms of borrowed code beside that code, and some have a folder `LICENSES`.
fn files_with_terms(directory: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().to_lowercase();
        let is_named_so =
            TERMS.iter().any(|start| name.starts_with(start)) && !name.ends_with(".rs");
        if entry.file_type()?.is_dir() {
            files.extend(files_with_terms(&entry.path())?);
        } else if is_named_so || directory.ends_with("LICENSES") {
            files.push(entry.path());
        }
    }
    Ok(files)
}

fn read(file: &Path) -> Result<String> {
    let bytes = fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
    Ok(String::from_utf8_lossy(&bytes).replace("\r\n", "\n").trim_matches('\n').into())
}

/// A list of the crates, and then each text once, under the crates that have it.
fn render(package: &str, dependencies: &[Dependency]) -> Result<String> {
    let mut notices = format!(
        "Third-party notices of {package}\n\n\
         A build of it can contain the crates below, depending on its features and its platform, and\n\
         parts of Rust's standard library (MIT OR Apache-2.0). Pass this file on with such a build.\n\n"
    );
    let mut owners = BTreeMap::<&str, Vec<&str>>::new();
    for Dependency { title, license, authors, texts } in dependencies {
        write!(notices, "{title}: {license}")?;
        if texts.is_empty() {
            write!(notices, " (the crate has no file with these terms")?;
            if !authors.is_empty() {
                write!(notices, "; it is by {}", authors.join(", "))?;
            }
            write!(notices, ")")?;
        }
        writeln!(notices)?;
        for text in texts {
            owners.entry(text).or_default().push(title);
        }
    }
    let rule = "=".repeat(100);
    for (text, titles) in owners {
        writeln!(notices, "\n{rule}\n{}\n{rule}\n\n{text}", titles.join("\n"))?;
    }
    Ok(notices)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_notices_have_what_is_linked_with_its_terms_and_nothing_else() {
        let notices = of("ringsum-c").unwrap();
        let lists = |name: &str| notices.lines().any(|line| line.starts_with(&format!("{name} v")));
        // One is a dependency's dependency, and the other is behind a feature.
        assert!(lists("curve25519-dalek") && lists("ml-kem"));
        assert!(notices.contains("Redistributions in binary form must reproduce"));
        // A server's dependency, a macro's, and the project's own.
        assert!(!lists("tokio") && !lists("syn") && !lists("ringsum-client"));
    }

    #[test]
    fn a_text_stands_once_and_a_crate_without_one_names_its_authors() {
        let dependency = |title: &str, texts: &[&str]| Dependency {
            title: title.into(),
            license: "MIT".into(),
            authors: vec![format!("the authors of {title}")],
            texts: texts.iter().map(|text| text.to_string()).collect(),
        };
        let all =
            [dependency("a", &["Terms."]), dependency("b", &["Terms."]), dependency("c", &[])];
        let notices = render("package", &all).unwrap();
        assert_eq!(notices.matches("Terms.").count(), 1);
        assert!(notices.contains("=\na\nb\n="));
        assert!(notices.contains("the authors of c") && !notices.contains("the authors of a"));
    }
}
