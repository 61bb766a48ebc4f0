//! The Python package of two versions. The programs are in `python/`.

use std::ffi::OsStr;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use xtask::cortex_m::Image;
use xtask::{output, root, run, setup};

use super::build::{PYTHON, Version};
use super::process::directory;
use crate::python::Python;

const PROGRAMS: &str = "xtask/src/compat/python";

/// Python at the site, which imports `ringsum` from `package`, and then looks in `more`.
fn python(version: &Version, package: &Path, more: &[&Path]) -> Result<Command> {
    let environment = Python::set_up()?;
    let path = std::env::join_paths([package].iter().chain(more))?;
    let interpreter = |path: &OsStr| {
        let mut python = environment.tool("python");
        python.current_dir(directory()).env("PYTHONPATH", path).env("FLWR_HOME", directory());
        python
    };
    let ask = ["-c", "import ringsum; print(ringsum.__version__)"];
    version.confirm(&output(interpreter(&path).args(ask))?)?;
    Ok(interpreter(&path))
}

/// Every way in which the release's public names could be called is still there.
pub fn surface(old: &Version, today: &Version) -> Result<()> {
    let list = |version: &Version| {
        let mut python = python(version, &version.python_package()?, &[])?;
        output(python.arg(root().join(PROGRAMS).join("surface.py")))
    };
    let (released, kept) = (list(old)?, list(today)?);
    ensure!(released.lines().any(|line| line == "ringsum.simulate"), "the list is {released:?}");
    let gone = released.lines().filter(|line| kept.lines().all(|other| other != *line));
    let gone: Vec<_> = gone.collect();
    ensure!(gone.is_empty(), "these are gone:\n  {}", gone.join("\n  "));
    Ok(())
}

/// Runs a program with each version's package. Its argument is the other's.
pub fn both_ways(program: &str, old: &Version, today: &Version) -> Result<()> {
    // The release's tests have a grid for Flower.
    let helpers = old.tree.join(PYTHON).join("tests");
    for (server, other, name) in [(today, old, "today's"), (old, today, "the release's")] {
        xtask::empty_directory(&directory())?;
        let mut python = python(server, &server.python_package()?, &[&helpers])?;
        python.arg("-B").arg(root().join(PROGRAMS).join(program)).arg(other.python_package()?);
        output(&mut python).with_context(|| format!("with {name} server"))?;
    }
    Ok(())
}

/// The release's own tests, on today's package and beside today's command.
pub fn tests(old: &Version, today: &Version) -> Result<()> {
    setup::qemu()?;
    let project = old.tree.join(PYTHON);
    let mut pytest = python(today, &today.python_package()?, &[])?;
    pytest.args(["-m", "pytest", "-q", "-p", "no:cacheprovider", "--tb=short"]);
    pytest.arg("--rootdir").arg(&project);
    let release = old.release.context("the checkout is no release")?;
    pytest.args(release.later_warnings.iter().map(|start| format!("-Wignore:{start}")));
    for exemption in release.exempt_tests {
        eprintln!("leaving out {}: {}", exemption.test, exemption.reason);
        pytest.args(["--deselect", exemption.test]);
    }
    pytest.env("PATH", setup::path());
    pytest.env("RINGSUM_TEST_PROGRAMS", &today.programs()?.directory);
    pytest.env("RINGSUM_TEST_BOARD", old.image(Image::MICROBIT_QEMU)?);
    run(pytest.arg(project.join("tests")))
}
