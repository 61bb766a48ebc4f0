//! Builds a release under the target directory, with the dependencies that today's tree has built.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use xtask::cortex_m::{Image, Toolchain};
use xtask::{cargo, output, root, run, target_dir};

/// The boards that QEMU runs.
pub const IMAGES: [Image; 2] = [Image::MPS2, Image::MICROBIT_QEMU];

/// One version's command, and its firmware in the order of [`IMAGES`].
#[derive(Clone)]
pub struct Programs {
    pub ringsum: PathBuf,
    pub images: Vec<PathBuf>,
}

impl Programs {
    /// Builds the checkout, and the rig, which has the boards' samples.
    pub fn today(toolchain: &Toolchain) -> Result<Self> {
        crate::build_programs()?;
        let images =
            IMAGES.into_iter().map(|image| toolchain.build(image)).collect::<Result<_>>()?;
        Ok(Self { ringsum: target_dir().join("debug/ringsum"), images })
    }
}

/// A released commit's files.
pub struct Release {
    commit: &'static str,
    directory: PathBuf,
}

impl Release {
    pub fn unpack(commit: &'static str) -> Result<Self> {
        let release = Self { commit, directory: target_dir().join("compat").join(commit) };
        release.copy("source", |source| {
            relabel(source, commit)?;
            relabel(&source.join("firmware-example"), commit)
        })?;
        Ok(release)
    }

    /// The release as it was.
    pub fn programs(&self, toolchain: &Toolchain) -> Result<Programs> {
        let source = self.directory.join("source");
        let build = ["build", "--workspace", "--bin", "ringsum"];
        run(self.sharing(cargo().args(build), &source, &target_dir()))?;
        let ringsum = self.directory.join("built/debug/ringsum");
        let version = output(Command::new(&ringsum).arg("--version"))?;
        ensure!(version.contains(self.commit), "{} is not the release", ringsum.display());
        Ok(Programs { ringsum, images: self.images(toolchain, &source)? })
    }

    /// The release's firmware, built with today's `ringsum-client`.
    pub fn ported_images(&self, toolchain: &Toolchain) -> Result<Vec<PathBuf>> {
        let ported = self.copy("ported", |ported| {
            let firmware = ported.join("firmware-example");
            relabel(&firmware, &format!("{}.ported", self.commit))?;
            let library = format!("{:?}", root().join("client-core"));
            edit(&firmware.join("Cargo.toml"), "\"../client-core\"", &library)
        })?;
        self.images(toolchain, &ported)
    }

    /// Builds the release's examples as a user's programs, with today's libraries, and runs them.
    pub fn run_examples(&self) -> Result<()> {
        let [client, aggregator] = ["client-core", "aggregator"].map(|name| root().join(name));
        let mut manifest = format!(
            "[package]\nname = \"examples-{}\"\nedition = \"2024\"\n\n[workspace]\n\n\
             [dependencies]\nembedded-storage = \"0.3\"\nrand = \"0.10\"\nrand_core = \"0.10\"\n\
             ringsum-client = {{ path = {client:?}, features = [\"std\"] }}\n\
             ringsum-aggregator = {{ path = {aggregator:?} }}\n\n\
             [profile.dev]\nopt-level = 1\ndebug = false\n",
            self.commit
        );
        let mut names = Vec::new();
        for library in ["client-core", "aggregator"] {
            for entry in fs::read_dir(self.directory.join("source").join(library).join("examples"))?
            {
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
            run(self.sharing(cargo().args(["run", "--bin", name]), &package, &target_dir()))
        })
    }

    fn images(&self, toolchain: &Toolchain, tree: &Path) -> Result<Vec<PathBuf>> {
        let workspace = tree.join("firmware-example");
        // The versions of our own packages have changed. All others stay as they were locked.
        output(cargo().args(["update", "--workspace"]).current_dir(&workspace))?;
        let build = |image: Image| {
            let mut cargo = toolchain.on_image("build", image);
            run(self.sharing(&mut cargo, &workspace, &target_dir().join("firmware")))?;
            let built = self.directory.join("built").join(image.target);
            let elf = tree.join(image.name).with_extension("elf");
            fs::copy(built.join("release/ringsum-firmware"), &elf)?;
            Ok(elf)
        };
        IMAGES.into_iter().map(build).collect()
    }

    /// Has cargo take its dependencies from `shared`, and keep its programs apart from today's.
    fn sharing<'a>(&self, cargo: &'a mut Command, at: &Path, shared: &Path) -> &'a mut Command {
        let built = self.directory.join("built");
        cargo.current_dir(at).env("CARGO_BUILD_BUILD_DIR", shared).env("CARGO_TARGET_DIR", built)
    }

    /// Unpacks the commit under `name` and adapts it, unless an earlier run has.
    fn copy(&self, name: &str, adapt: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
        let (tree, fresh) = (self.directory.join(name), self.directory.join("unpacking"));
        if tree.exists() {
            return Ok(tree);
        }
        if fresh.exists() {
            fs::remove_dir_all(&fresh)?;
        }
        fs::create_dir_all(&fresh)?;
        let (archive, mut git) = (self.directory.join("source.tar"), Command::new("git"));
        git.current_dir(root()).args(["archive", self.commit, "--output"]).arg(&archive);
        output(&mut git).with_context(|| {
            format!(
                "this needs commit {}; in a shallow clone, run `git fetch --unshallow`",
                self.commit
            )
        })?;
        output(Command::new("tar").arg("-xf").arg(&archive).current_dir(&fresh))?;
        adapt(&fresh)?;
        fs::rename(fresh, &tree)?;
        Ok(tree)
    }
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

fn edit(file: &Path, from: &str, to: &str) -> Result<()> {
    let text = fs::read_to_string(file)?;
    ensure!(text.contains(from), "{} lacks {from}", file.display());
    Ok(fs::write(file, text.replacen(from, to, 1))?)
}
