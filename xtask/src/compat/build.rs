//! Builds each version under the target directory, when a check first needs it. All versions share
//! the dependencies that the checkout has built.

use std::cell::OnceCell;
use std::env::consts::{DLL_PREFIX, DLL_SUFFIX};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use xtask::cortex_m::{self, Image, Toolchain};
use xtask::{cargo, output, root, run, target_dir};

use super::releases::{Feature, Release};

/// The Python package, and the name of its library.
pub const PYTHON: &str = "bindings/python";
const NATIVE: &str = "_native";

/// One version's programs for the host.
pub struct Programs {
    /// Has `ringsum`, and in today's version the rig.
    pub directory: PathBuf,
}

/// The checkout, or a release.
pub struct Version {
    pub release: Option<&'static Release>,
    /// The top of its source.
    pub tree: PathBuf,
    /// Holds what is made of it.
    directory: PathBuf,
    programs: OnceCell<Programs>,
}

impl Version {
    pub fn today() -> Self {
        let directory = super::directory().join("today");
        Self { release: None, tree: root().into(), directory, programs: OnceCell::new() }
    }

    pub fn unpack(release: &'static Release) -> Result<Self> {
        let directory = super::directory().join(release.commit);
        let tree = directory.join("source");
        let version = Self { release: Some(release), tree, directory, programs: OnceCell::new() };
        version.copy("source", |source| {
            // Each uses a package of the other, so both get their labels before either is locked.
            let workspaces = [source, &source.join("firmware-example")];
            workspaces.iter().try_for_each(|workspace| relabel(workspace, release.commit))?;
            workspaces.into_iter().try_for_each(update_lock_file)?;
            if release.has(Feature::Python) {
                // Cargo puts no hash in the name of such a library, so it would replace today's.
                let manifest = source.join(PYTHON).join("Cargo.toml");
                edit(&manifest, &format!("{NATIVE:?}"), &format!("{:?}", version.native()))?;
            }
            Ok(())
        })?;
        Ok(version)
    }

    fn has(&self, feature: Feature) -> bool {
        self.release.is_none_or(|release| release.has(feature))
    }

    /// The name of its library for Python.
    fn native(&self) -> String {
        self.release.map_or(NATIVE.into(), |release| format!("{NATIVE}_{}", release.commit))
    }

    /// Fails unless a program that reports the version `reported` is of this one.
    pub fn confirm(&self, reported: &str) -> Result<()> {
        let label = reported.trim().split_once('+').map(|(_, label)| label);
        let is_this = label == self.release.map(|release| release.commit);
        ensure!(is_this, "what was built from {} is {reported}", self.tree.display());
        Ok(())
    }

    pub fn programs(&self) -> Result<&Programs> {
        if let Some(programs) = self.programs.get() {
            return Ok(programs);
        }
        // The whole workspace gives the dependencies the features that they have in the tests.
        let mut build = self.cargo(&self.tree, &target_dir());
        build.args(["build", "--locked", "--workspace", "--bin", "ringsum"]);
        if self.has(Feature::Cluster) {
            build.arg("--features=ringsum/cluster");
        }
        if self.has(Feature::Python) {
            build.arg("--lib");
        }
        match self.release {
            Some(_) => build.env("CARGO_INCREMENTAL", "0"),
            None => build.args(["--bin", "rig"]),
        };
        // The rounds here are small, so only the ring's arithmetic is worth the time to optimise.
        for member in members(&self.tree)?.iter().filter(|name| *name != "ringsum-client") {
            build.arg(format!("--config=profile.dev.package.{member}.opt-level=0"));
        }
        run(&mut build)?;
        let directory = self.built().join("debug");
        self.confirm(&output(Command::new(directory.join("ringsum")).arg("--version"))?)?;
        Ok(self.programs.get_or_init(|| Programs { directory }))
    }

    /// Lays out the Python package as its wheel installs it, and returns the entry for `PYTHONPATH`.
    pub fn python_package(&self) -> Result<PathBuf> {
        let library = format!("{DLL_PREFIX}{}{DLL_SUFFIX}", self.native());
        let library = self.programs()?.directory.join(library);
        let packages = self.directory.join("python");
        xtask::empty_directory(&packages)?;
        output(
            Command::new("cp").arg("-R").arg(self.tree.join(PYTHON).join("ringsum")).arg(&packages),
        )?;
        fs::copy(library, packages.join(format!("ringsum/{NATIVE}.abi3.so")))?;
        Ok(packages)
    }

    /// Builds an image of this version, and returns the path of its ELF file.
    pub fn image(&self, image: Image) -> Result<PathBuf> {
        match self.release {
            None => Toolchain::set_up()?.build(image),
            Some(_) if image == Image::MPS2_C => c_image(&self.tree, &self.built()),
            Some(_) => self.rust_image(&self.tree, image),
        }
    }

    /// The same from the release's own source for the board, and today's libraries and header.
    pub fn ported_image(&self, image: Image) -> Result<PathBuf> {
        let ported = self.copy("ported", |ported| {
            let firmware = ported.join("firmware-example");
            let library = format!("{:?}", root().join("client-core"));
            edit(&firmware.join("Cargo.toml"), "\"../client-core\"", &library)?;
            relabel(&firmware, &format!("{}.ported", self.commit()?))?;
            if self.has(Feature::C) {
                let today = format!("add_subdirectory({:?}", root().join("bindings/c"));
                edit(
                    &ported.join("bindings/c/example/CMakeLists.txt"),
                    "add_subdirectory(..",
                    &today,
                )?;
            }
            Ok(())
        })?;
        if image == Image::MPS2_C {
            c_image(&ported, &cortex_m::c_library_directory())
        } else {
            // Today's library may have gained a dependency since the last run.
            update_lock_file(&ported.join("firmware-example"))?;
            self.rust_image(&ported, image)
        }
    }

    /// The release's example in C, compiled with the release's header and linked to today's library.
    pub fn relinked_c_image(&self, image: Image) -> Result<PathBuf> {
        ensure!(image == Image::MPS2_C, "{} is not in C", image.name);
        let relinked = self.copy("relinked", |relinked| {
            let own = "WORKING_DIRECTORY \"${CMAKE_CURRENT_SOURCE_DIR}\"";
            let today = format!("WORKING_DIRECTORY {:?}", root());
            edit(&relinked.join("bindings/c/CMakeLists.txt"), own, &today)
        })?;
        c_image(&relinked, &cortex_m::c_library_directory())
    }

    /// Builds the release's examples as a user's programs, with today's libraries, and runs them.
    pub fn run_examples(&self) -> Result<()> {
        let [client, aggregator] = ["client-core", "aggregator"].map(|name| root().join(name));
        let mut manifest = format!(
            "[package]\nname = \"examples-{}\"\nedition = \"2024\"\n\n[workspace]\n\n\
             [dependencies]\nembedded-storage = \"0.3\"\nrand = \"0.10\"\nrand_core = \"0.10\"\n\
             ringsum-client = {{ path = {client:?}, features = [\"std\"] }}\n\
             ringsum-aggregator = {{ path = {aggregator:?} }}\n\n\
             [profile.dev]\ndebug = false\n",
            self.commit()?
        );
        let mut names = Vec::new();
        for library in ["client-core", "aggregator"] {
            for entry in fs::read_dir(self.tree.join(library).join("examples"))? {
                let path = entry?.path();
                let name = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
                manifest += &format!("\n[[bin]]\nname = {name:?}\npath = {path:?}\n");
                names.push(name);
            }
        }
        ensure!(!names.is_empty(), "the release has no examples");
        let package = self.directory.join("examples");
        fs::create_dir_all(&package)?;
        fs::write(package.join("Cargo.toml"), manifest)?;
        fs::copy(root().join("Cargo.lock"), package.join("Cargo.lock"))?;
        names.iter().try_for_each(|name| {
            run(self.cargo(&package, &target_dir()).args(["run", "--bin", name]))
        })
    }

    fn rust_image(&self, tree: &Path, image: Image) -> Result<PathBuf> {
        let mut build = Toolchain::set_up()?.on_image("build", image);
        self.share(&mut build, &tree.join("firmware-example"), &cortex_m::directory());
        run(build.args(["--bin", image.binary]))?;
        let elf = tree.join(image.name).with_extension("elf");
        fs::copy(image.built_in(&self.built()), &elf)?;
        Ok(elf)
    }

    fn built(&self) -> PathBuf {
        self.directory.join("built")
    }

    fn cargo(&self, workspace: &Path, shared: &Path) -> Command {
        let mut cargo = cargo();
        self.share(&mut cargo, workspace, shared);
        cargo
    }

    /// Has cargo take its dependencies from `shared`, and keep this version's programs apart.
    fn share(&self, cargo: &mut Command, workspace: &Path, shared: &Path) {
        cargo.current_dir(workspace);
        cargo.env("CARGO_BUILD_BUILD_DIR", shared).env("CARGO_TARGET_DIR", self.built());
    }

    fn commit(&self) -> Result<&'static str> {
        Ok(self.release.context("the checkout is no release")?.commit)
    }

    /// Unpacks the release under `name` and adapts it, unless an earlier run has.
    fn copy(&self, name: &str, adapt: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
        let (tree, fresh) = (self.directory.join(name), self.directory.join("unpacking"));
        if tree.exists() {
            return Ok(tree);
        }
        xtask::empty_directory(&fresh)?;
        let (commit, archive) = (self.commit()?, self.directory.join("source.tar"));
        let mut git = Command::new("git");
        git.current_dir(root()).args(["archive", commit, "--output"]).arg(&archive);
        output(&mut git).with_context(|| {
            format!("this needs commit {commit}; in a shallow clone, run `git fetch --unshallow`")
        })?;
        output(Command::new("tar").arg("-xf").arg(&archive).current_dir(&fresh))?;
        // Cargo would add the release's flags to the checkout's, and build every dependency anew.
        fs::remove_dir_all(fresh.join(".cargo"))?;
        adapt(&fresh)?;
        fs::rename(fresh, &tree)?;
        Ok(tree)
    }
}

/// Builds the example in C of `tree`, whose library Cargo leaves in `library`.
fn c_image(tree: &Path, library: &Path) -> Result<PathBuf> {
    let (example, build) = (tree.join("bindings/c/example"), tree.join("cmake"));
    let linked = Toolchain::set_up()?.build_c(&example, &build, library)?;
    // A released linker script has QEMU load the zeros of `.bss` into flash. After a larger
    // library they would reach the credential, so they go to spare RAM.
    let elf = linked.with_extension("qemu.elf");
    let mut objcopy = xtask::setup::command("arm-none-eabi-objcopy");
    run(objcopy.args(["--change-section-lma", ".bss=0x20020000"]).arg(linked).arg(&elf))?;
    Ok(elf)
}

/// The names of a workspace's packages.
fn members(workspace: &Path) -> Result<Vec<String>> {
    let metadata = ["metadata", "--no-deps", "--format-version=1"];
    let metadata: Value =
        serde_json::from_str(&output(cargo().args(metadata).current_dir(workspace))?)?;
    let packages = metadata["packages"].as_array().into_iter().flatten();
    Ok(packages.filter_map(|package| package["name"].as_str().map(str::to_owned)).collect())
}

/// Adds a label to a workspace's version. Cargo would otherwise take its packages for today's, whose
/// names and places are the same, and hand out whichever was built last.
fn relabel(workspace: &Path, label: &str) -> Result<()> {
    let manifest = workspace.join("Cargo.toml");
    let text = fs::read_to_string(&manifest)?;
    let version = text.lines().find(|line| line.starts_with("version = \""));
    let version = version.with_context(|| format!("{} has no version", manifest.display()))?;
    let labelled = format!("\n{}+{label}\"", version.trim_end_matches('"'));
    edit(&manifest, &format!("\n{version}"), &labelled)
}

/// Has the lock file follow the project's own packages. All others stay as they were locked.
fn update_lock_file(workspace: &Path) -> Result<()> {
    output(cargo().args(["update", "--workspace"]).current_dir(workspace)).map(drop)
}

fn edit(file: &Path, from: &str, to: &str) -> Result<()> {
    let text = fs::read_to_string(file)?;
    ensure!(text.contains(from), "{} lacks {from}", file.display());
    Ok(fs::write(file, text.replacen(from, to, 1))?)
}
