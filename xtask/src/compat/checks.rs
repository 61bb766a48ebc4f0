//! Every check, and the releases that it applies to. In the descriptions, "it" is the release.

use anyhow::{Context, Result};

use super::boards::{self, DIGITS, DIGITS_WITH_TRUSTEE, PICTURES, PICTURES_WITH_TRUSTEE};
use super::build::{Programs, Version};
use super::cluster::Objects;
use super::releases::Feature::{self, C, Clauses, Cluster, Python, Trustees};
use super::releases::Release;
use super::{clauses, hosts, python, trustees};

pub struct Check {
    pub name: &'static str,
    pub about: &'static str,
    releases: Releases,
    /// Takes the release, and then today's checkout.
    pub run: fn(&Version, &Version) -> Result<()>,
}

enum Releases {
    All,
    With(Feature),
    Without(Feature),
}

impl Check {
    pub fn applies_to(&self, release: &Release) -> bool {
        match self.releases {
            Releases::All => true,
            Releases::With(feature) => release.has(feature),
            Releases::Without(feature) => !release.has(feature),
        }
    }
}

pub static CHECKS: &[Check] = &[
    Check {
        name: "hosts/rounds",
        about: "each version's clients and operator with the other's server, in every mode",
        releases: Releases::All,
        run: |old, today| {
            both_ways(old, today, |server, other| hosts::rounds(server, other, [other; 2]))
        },
    },
    Check {
        name: "hosts/mixed",
        about: "a fleet of both versions",
        releases: Releases::All,
        run: |old, today| {
            let today = today.programs()?;
            hosts::rounds(today, today, [old.programs()?, today])
        },
    },
    Check {
        name: "hosts/upgrade",
        about: "its server and clients, killed in each phase and replaced by today's",
        releases: Releases::All,
        run: |old, today| hosts::upgrades(old.programs()?, today.programs()?, None),
    },
    Check {
        name: "clauses/declined",
        about: "its client declines the rounds of wire version 2, and is in the next round",
        releases: Releases::Without(Clauses),
        run: |old, today| clauses::declined(old.programs()?, today.programs()?),
    },
    Check {
        name: "clauses/rounds",
        about: "deltas, clips, settings and metrics, with each version's server",
        releases: Releases::With(Clauses),
        run: |old, today| both_ways(old, today, clauses::rounds),
    },
    Check {
        name: "trustees/rounds",
        about: "each version's server, trustees and clients with the other's, with noise too",
        releases: Releases::With(Trustees),
        run: |old, today| both_ways(old, today, trustees::rounds),
    },
    Check {
        name: "trustees/links",
        about: "its client on TCP, in one round with today's on MQTT, a serial line and HTTPS",
        releases: Releases::With(Trustees),
        run: |old, _| crate::mqtt::with_client_on_tcp(&old.programs()?.directory.join("ringsum")),
    },
    Check {
        name: "trustees/ledger",
        about: "its trustees, replaced in mid-round, keep the round and each device's spending",
        releases: Releases::With(Trustees),
        run: |old, today| trustees::upgrade(old.programs()?, today.programs()?, None),
    },
    Check {
        name: "cluster/upgrade",
        about: "its nodes, with objects in a directory, replaced in each phase",
        releases: Releases::With(Cluster),
        run: |old, today| {
            hosts::upgrades(old.programs()?, today.programs()?, Some(Objects::Directory))
        },
    },
    Check {
        name: "cluster/trustees",
        about: "its nodes, with objects in S3, replaced in the middle of a trustee round",
        releases: Releases::With(Cluster),
        run: |old, today| trustees::upgrade(old.programs()?, today.programs()?, Some(Objects::S3)),
    },
    Check {
        name: "cluster/migrate",
        about: "its state directory, moved into a cluster by today's `migrate`",
        releases: Releases::All,
        run: |old, today| hosts::migration(old.programs()?, today.programs()?),
    },
    Check {
        name: "python/surface",
        about: "today's package has each of its public names and parameters",
        releases: Releases::With(Python),
        run: python::surface,
    },
    Check {
        name: "python/rounds",
        about: "each version's Python clients and operator with the other's server",
        releases: Releases::With(Python),
        run: |old, today| python::both_ways("mixed_rounds.py", old, today),
    },
    Check {
        name: "python/flower",
        about: "each version's Flower nodes with the other's strategy and workflow",
        releases: Releases::With(Python),
        run: |old, today| python::both_ways("mixed_flower.py", old, today),
    },
    Check {
        name: "python/tests",
        about: "its Python tests and example, on today's package",
        releases: Releases::With(Python),
        run: python::tests,
    },
    Check {
        name: "examples",
        about: "its examples in Rust, on today's libraries",
        releases: Releases::All,
        run: |old, _| old.run_examples(),
    },
    Check {
        name: "firmware/rounds",
        about: "each version's firmware and bridge with the other's server",
        releases: Releases::All,
        run: |old, today| boards::both_ways(&DIGITS, old, today),
    },
    Check {
        name: "firmware/source",
        about: "its firmware's source, on today's library",
        releases: Releases::All,
        run: |old, today| boards::rebuilt(&DIGITS, old, today, Version::ported_image),
    },
    Check {
        name: "firmware/upgrade",
        about: "its firmware, replaced in mid-round on a board that keeps its flash",
        releases: Releases::All,
        run: |old, today| boards::upgrade(&DIGITS, old, today),
    },
    Check {
        name: "firmware/trustee",
        about: "the firmware for trustee rounds, both ways, and its source on today's library",
        releases: Releases::With(Trustees),
        run: |old, today| {
            boards::both_ways(&DIGITS_WITH_TRUSTEE, old, today)?;
            boards::rebuilt(&DIGITS_WITH_TRUSTEE, old, today, Version::ported_image)
        },
    },
    Check {
        name: "c/header",
        about: "its example and its ringsum.h, linked to today's library",
        releases: Releases::With(C),
        run: |old, today| {
            boards::rebuilt(&PICTURES, old, today, Version::relinked_c_image)?;
            boards::rebuilt(&PICTURES_WITH_TRUSTEE, old, today, Version::relinked_c_image)
        },
    },
    Check {
        name: "c/source",
        about: "its example, on today's ringsum.h, CMake target and library",
        releases: Releases::With(C),
        run: |old, today| boards::rebuilt(&PICTURES, old, today, Version::ported_image),
    },
    Check {
        name: "c/rounds",
        about: "each version's example in C with the other's server and trustee",
        releases: Releases::With(C),
        run: |old, today| {
            boards::both_ways(&PICTURES, old, today)?;
            boards::both_ways(&PICTURES_WITH_TRUSTEE, old, today)
        },
    },
    Check {
        name: "c/upgrade",
        about: "its example in C, replaced in mid-round on a board that keeps its flash",
        releases: Releases::With(C),
        run: |old, today| boards::upgrade(&PICTURES, old, today),
    },
];

/// Runs `check` with today's server and then with the release's. It takes the server's version,
/// and then the other.
fn both_ways(
    old: &Version,
    today: &Version,
    check: fn(&Programs, &Programs) -> Result<()>,
) -> Result<()> {
    check(today.programs()?, old.programs()?).context("with today's server")?;
    check(old.programs()?, today.programs()?).context("with the release's server")
}
