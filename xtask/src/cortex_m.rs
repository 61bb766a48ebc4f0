//! Builds and lints the firmware.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::{apt, cargo, output, root, run, setup, target_dir};

const M4: &str = "thumbv7em-none-eabihf";
const M0: &str = "thumbv6m-none-eabi";

/// Debian's recent Rust, whose library sources stand in for targets that rustup cannot download.
const DEBIAN_PACKAGES: [&str; 4] = ["rustc-web", "cargo-web", "rust-web-src", "rust-web-clippy"];

/// A program for one board.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Image {
    /// The name of its ELF file.
    pub name: &'static str,
    /// The QEMU machine that runs it, if one does.
    pub machine: Option<&'static str>,
    /// Its Rust target.
    pub target: &'static str,
    /// Its binary in Cargo.
    pub binary: &'static str,
    package: &'static str,
    features: &'static str,
    profile: &'static str,
}

impl Image {
    /// The application on QEMU's Cortex-M4.
    pub const MPS2: Self = Self {
        name: "mps2-an386",
        machine: Some("mps2-an386"),
        target: M4,
        package: "ringsum-firmware",
        binary: "ringsum-firmware",
        features: "mps2-an386",
        profile: "release",
    };
    /// The application on a micro:bit v1.
    pub const MICROBIT: Self =
        Self { name: "microbit", machine: None, target: M0, features: "microbit", ..Self::MPS2 };
    /// The same, logging through semihosting in place of RTT.
    pub const MICROBIT_QEMU: Self = Self {
        name: "microbit-qemu",
        machine: Some("microbit"),
        features: "microbit-qemu",
        ..Self::MICROBIT
    };
    /// The application on an nRF52840-DK.
    pub const NRF52840: Self =
        Self { name: "nrf52840", machine: None, features: "nrf52840", ..Self::MPS2 };
    /// The application under Embassy, on the Ethernet of QEMU's Cortex-M4.
    pub const MPS2_EMBASSY: Self = Self {
        name: "mps2-an386-embassy",
        binary: "embassy",
        features: "mps2-an386-embassy",
        ..Self::MPS2
    };
    /// The application for trustee rounds, by message through an MQTT broker on that Ethernet.
    pub const MPS2_MQTT: Self =
        Self { name: "mps2-an386-mqtt", binary: "mqtt", features: "mps2-an386-mqtt", ..Self::MPS2 };
    /// The example in C, on QEMU's Cortex-M4.
    pub const MPS2_C: Self = Self { name: "mps2-an386-c", package: "ringsum-c", ..Self::MPS2 };
    /// The application for trustee rounds, on a micro:bit v1.
    pub const MICROBIT_TRUSTEE: Self = Self {
        name: "microbit-trustee",
        binary: "trustee",
        features: "microbit,terse",
        profile: "small",
        ..Self::MICROBIT
    };
    /// The same for QEMU.
    pub const MICROBIT_TRUSTEE_QEMU: Self = Self {
        name: "microbit-trustee-qemu",
        machine: Some("microbit"),
        features: "microbit-qemu,terse",
        ..Self::MICROBIT_TRUSTEE
    };
    /// The same again, sharing its dependencies' build with the other micro:bit images.
    pub const MICROBIT_TRUSTEE_DEMO: Self =
        Self { name: "microbit-trustee-demo", binary: "trustee", ..Self::MICROBIT_QEMU };
    /// The application for trustee rounds by message, on a micro:bit v1.
    pub const MICROBIT_MESSAGE: Self =
        Self { name: "microbit-message", binary: "message", ..Self::MICROBIT_TRUSTEE };
    /// The same for QEMU.
    pub const MICROBIT_MESSAGE_QEMU: Self =
        Self { name: "microbit-message-qemu", binary: "message", ..Self::MICROBIT_TRUSTEE_QEMU };
    /// The same again, sharing its dependencies' build with the other micro:bit images.
    pub const MICROBIT_MESSAGE_DEMO: Self =
        Self { name: "microbit-message-demo", binary: "message", ..Self::MICROBIT_QEMU };
    /// Tests the kernels, and counts their instructions and the scheme's.
    pub const COUNTER: Self =
        Self { name: "counter", package: "ringsum-instruments", binary: "counter", ..Self::MPS2 };
    /// A seeded client for rounds of any size and preset.
    pub const PROBE: Self = Self { name: "probe", binary: "probe", ..Self::COUNTER };
    /// The counter on QEMU's micro:bit.
    pub const COUNTER_M0: Self = Self {
        name: "counter-m0",
        machine: Some("microbit"),
        target: M0,
        features: "microbit",
        ..Self::COUNTER
    };
    /// The probe on QEMU's micro:bit.
    pub const PROBE_M0: Self = Self { name: "probe-m0", binary: "probe", ..Self::COUNTER_M0 };

    /// Where Cargo leaves it, in this target directory.
    pub fn built_in(self, target_dir: &Path) -> PathBuf {
        target_dir.join(self.target).join(self.profile).join(self.binary)
    }
}

/// A Rust that can build for Cortex-M.
pub enum Toolchain {
    /// The one that runs this task, with the targets' libraries installed.
    Own,
    /// Debian's, which builds `core` from source and borrows our linker.
    Debian {
        /// The path of `rust-lld`.
        linker: PathBuf,
    },
}

impl Toolchain {
    /// Finds a toolchain, or installs one.
    pub fn set_up() -> Result<Self> {
        if has_library(M4) && has_library(M0) {
            return Ok(Self::Own);
        }
        if !DEBIAN_PACKAGES.into_iter().all(is_installed) {
            let Err(error) = setup::rustup(&["target", "add", M4, M0]) else {
                return Ok(Self::Own);
            };
            eprintln!("set-up: {error:#}\nset-up: trying Debian's Rust instead");
            apt::install(&DEBIAN_PACKAGES).with_context(|| {
                format!("Rust's Cortex-M targets are missing; run `rustup target add {M4} {M0}`")
            })?;
        }
        let libraries = output(Command::new("rustc").args(["--print", "target-libdir"]))?;
        Ok(Self::Debian { linker: Path::new(libraries.trim()).with_file_name("bin/rust-lld") })
    }

    /// Builds an image, and returns the path of its ELF file.
    pub fn build(&self, image: Image) -> Result<PathBuf> {
        // The boards share a binary's name, so each is copied to its own before another is built.
        fs::create_dir_all(directory())?;
        let lock = fs::File::create(directory().join("images.lock"))?;
        lock.lock()?;
        let built = if image == Image::MPS2_C {
            let example = root().join("bindings/c/example");
            self.build_c(&example, &directory().join("c"), &c_library_directory())?
        } else {
            run(self.on_image("build", image).args(["--bin", image.binary]))?;
            image.built_in(&directory())
        };
        let elf = directory().join(image.name).with_extension("elf");
        // A copy in place would cut the file short under a QEMU that is loading it.
        let fresh = elf.with_extension("new");
        fs::copy(&built, &fresh).and_then(|_| fs::rename(fresh, &elf))?;
        Ok(elf)
    }

    /// Builds the example in C as a user would, with CMake in `build`. Cargo leaves the library in
    /// `library`.
    pub fn build_c(&self, example: &Path, build: &Path, library: &Path) -> Result<PathBuf> {
        setup::c_tools()?;
        let image = Image::MPS2_C;
        let mut cargo = self.cargo("build", image.target);
        // The releases' libraries share their dependencies with today's.
        cargo.env("CARGO_BUILD_BUILD_DIR", c_library_directory());
        let cmake = || {
            let mut cmake = Command::new("cmake");
            for (name, value) in cargo.get_envs() {
                match value {
                    Some(value) => cmake.env(name, value),
                    None => cmake.env_remove(name),
                };
            }
            // A task's own standard output may be JSON.
            cmake.env_remove("CFLAGS").env_remove("LDFLAGS").stdout(std::io::stderr());
            cmake
        };
        let mut configure = cmake();
        configure.arg("-S").arg(example).arg("-B").arg(build);
        configure.arg(format!("-DRINGSUM_CARGO_DIR={}", library.display()));
        if Path::new(cargo.get_program()).is_absolute() {
            configure.arg(format!("-DRINGSUM_CARGO={}", cargo.get_program().display()));
        }
        run(configure.arg("--log-level=WARNING"))?;
        run(cmake().arg("--build").arg(build))?;
        Ok(build.join(image.name).with_extension("elf"))
    }

    /// Runs Clippy on the firmware for every board, on the client, and on the library for C.
    pub fn lint(&self) -> Result<()> {
        let deny = ["--", "-D", "warnings"];
        // Between them these have every line of the firmware.
        let boards = [Image::MPS2_MQTT, Image::MICROBIT_QEMU, Image::NRF52840];
        for image in boards.into_iter().chain([Image::COUNTER]) {
            run(self.on_image("clippy", image).args(deny))?;
        }
        // A path dependency outside the workspace is compiled but not linted. The library for C asks
        // for the client without `defmt`.
        for (target, package, features) in
            [(M4, "ringsum-client", "defmt,async"), (M0, "ringsum-c", "")]
        {
            let mut clippy = self.cargo("clippy", target);
            clippy.current_dir(root()).args([
                "--release",
                "--package",
                package,
                "--features",
                features,
            ]);
            run(clippy.args(deny))?;
        }
        Ok(())
    }

    /// Cargo, set up for an image.
    pub fn on_image(&self, subcommand: &str, image: Image) -> Command {
        let mut cargo = self.cargo(subcommand, image.target);
        cargo.args(["--package", image.package, "--features", image.features]);
        cargo.args(["--profile", image.profile]);
        cargo
    }

    fn cargo(&self, subcommand: &str, target: &str) -> Command {
        let mut command = match self {
            Self::Own => cargo(),
            Self::Debian { linker } => {
                // Cargo would look for `cargo-clippy` among rustup's programs first.
                let program = if subcommand == "clippy" { "cargo-clippy" } else { "cargo" };
                let mut command = Command::new(Path::new("/usr/bin").join(program));
                let triple = target.to_uppercase().replace('-', "_");
                command
                    .env("CARGO", "/usr/bin/cargo")
                    .env("RUSTC", "/usr/bin/rustc")
                    .env("RUSTC_BOOTSTRAP", "1")
                    .env("CARGO_UNSTABLE_BUILD_STD", "core")
                    .env(format!("CARGO_TARGET_{triple}_LINKER"), linker)
                    .env_remove("RUSTUP_TOOLCHAIN")
                    .env_remove("LD_LIBRARY_PATH");
                command
            }
        };
        command
            .args([subcommand, "--locked", "--target", target])
            .current_dir(root().join("firmware-example"))
            .env("CARGO_TARGET_DIR", directory())
            // Flags meant for the host would displace the linker scripts.
            .env_remove("RUSTFLAGS");
        command
    }
}

/// Cargo's target directory for the firmware.
pub fn directory() -> PathBuf {
    target_dir().join("firmware")
}

/// Cargo's target directory for the library for C.
pub fn c_library_directory() -> PathBuf {
    directory().join("c/ringsum/cargo")
}

fn has_library(target: &str) -> bool {
    output(Command::new("rustc").args(["--print", "target-libdir", "--target", target]))
        .is_ok_and(|directory| Path::new(directory.trim()).is_dir())
}

fn is_installed(package: &str) -> bool {
    output(Command::new("dpkg-query").args(["--show", "--showformat=${db:Status-Status}", package]))
        .is_ok_and(|status| status == "installed")
}
