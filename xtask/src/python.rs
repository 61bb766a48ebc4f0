//! Python: its linters on every file, and the package's tests on a wheel, in an environment of their own.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use xtask::cortex_m::{Image, Toolchain};
use xtask::{empty_directory, output, root, run, setup, target_dir};

use crate::notices;

const PACKAGE: &str = "bindings/python";

/// A virtual environment in the target directory, with the package's tools.
pub struct Python(PathBuf);

impl Python {
    /// Makes sure of the environment.
    pub fn set_up() -> Result<Self> {
        let (python, list) =
            (Self(target_dir().join("python")), root().join(PACKAGE).join("requirements-dev.txt"));
        let (wanted, installed) = (std::fs::read(&list)?, python.0.join("installed.txt"));
        if std::fs::read(&installed).is_ok_and(|had| had == wanted)
            && setup::works(&mut python.tool("pytest"))
        {
            return Ok(python);
        }
        let is_recent = "import sys; sys.exit(sys.version_info < (3, 11))";
        output(Command::new("python3").args(["-c", is_recent]))
            .context("`python3` must be Python 3.11 or later")?;
        eprintln!("set-up: installing {} with pip into {}", list.display(), python.0.display());
        setup::venv(&python.0, &["--clear"])?;
        run(python.pip("install").args(["--no-compile", "--requirement"]).arg(list))?;
        std::fs::write(installed, wanted)?;
        Ok(python)
    }

    /// Runs ruff on every file, and mypy on all but the package's tests.
    pub fn lint(&self) -> Result<()> {
        let skip_targets = ["-name", "target", "-prune", "-o", "-name", ".?*", "-prune", "-o"];
        let sources = ["(", "-name", "*.py", "-o", "-name", "*.pyi", ")", "-print"];
        let files = output(
            Command::new("find").arg(".").args(skip_targets).args(sources).current_dir(root()),
        )?;
        run(self.tool("ruff").args(["format", "--check", "--no-cache"]).args(files.lines()))?;
        run(self.tool("ruff").args(["check", "--no-cache"]).args(files.lines()))?;
        let typed = files.lines().filter(|file| !file.contains(&format!("{PACKAGE}/tests/")));
        let mut mypy = self.tool("mypy");
        mypy.args(["--strict", "--ignore-missing-imports", "--cache-dir"]).arg(self.0.join("mypy"));
        run(mypy.args(typed))
    }

    /// Builds the wheel as a user does, but with this Cargo profile, and installs it.
    pub fn install(&self, profile: &str) -> Result<()> {
        let wheels = self.0.join("wheels");
        empty_directory(&wheels)?;
        // The build backend starts `maturin` by its name.
        let path = std::env::join_paths(
            [self.0.join("bin")].into_iter().chain(std::env::split_paths(&setup::path())),
        )?;
        let mut build = self.pip("wheel");
        build.args(["--no-build-isolation", "--no-deps", "--wheel-dir"]).arg(&wheels);
        build.env("PATH", path).env("MATURIN_PEP517_ARGS", format!("--profile {profile}"));
        run(build.arg(root().join(PACKAGE)).env("CARGO_TARGET_DIR", target_dir()))?;
        let wheel = std::fs::read_dir(&wheels)?.next().context("pip built no wheel")??.path();
        run(self
            .pip("install")
            .args(["--no-compile", "--force-reinstall", "--no-deps"])
            .arg(wheel))?;

        let read = format!(
            "from importlib.metadata import distribution\n\
             print(distribution('ringsum').read_text('licenses/{}'))",
            notices::FILE
        );
        let carried = output(self.tool("python").args(["-X", "utf8", "-c", &read]))?;
        ensure!(carried.contains("\npyo3 v"), "the wheel lacks its third-party notices");
        Ok(())
    }

    /// Checks the stubs against the wheel, and runs pytest with these arguments. `ringsum` and the
    /// rig must be built.
    pub fn test(&self, toolchain: &Toolchain, args: &[&str]) -> Result<()> {
        let (board, programs) =
            (toolchain.build(Image::MICROBIT_QEMU)?, target_dir().join("debug"));
        self.install("dev")?;
        run(self.tool("stubtest").arg("ringsum._native").current_dir(&self.0))?;
        let mut pytest = self.tool("pytest");
        pytest.args(["-q", "-p", "no:cacheprovider"]).args(args).current_dir(root().join(PACKAGE));
        pytest.env("PATH", setup::path());
        run(pytest.env("RINGSUM_TEST_BOARD", board).env("RINGSUM_TEST_PROGRAMS", programs))
    }

    /// One of the environment's programs. Flower is told not to call home.
    pub fn tool(&self, name: &str) -> Command {
        let mut tool = Command::new(self.0.join("bin").join(name));
        tool.env("FLWR_TELEMETRY_ENABLED", "0")
            .env("FLWR_DISABLE_UPDATE_CHECK", "1")
            .current_dir(root());
        tool
    }

    fn pip(&self, subcommand: &str) -> Command {
        let mut pip = self.tool("pip");
        pip.args([subcommand, "--quiet", "--disable-pip-version-check"]);
        pip
    }
}

/// `cargo xtask python`.
pub fn task(args: &[&str]) -> Result<()> {
    let python = Python::set_up()?;
    if args == ["--bench"] {
        python.install("release")?;
        return run(python.tool("python").arg("benches/flower_rounds.py"));
    }
    setup::qemu()?;
    python.lint()?;
    crate::build_programs()?;
    python.test(&Toolchain::set_up()?, args)
}
