//! The commits that were released, and what each of them has.

/// Something that the first release lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    /// Trustee rounds, the trustee's service and its ledger.
    Trustees,
    /// The clauses of wire version 2: deltas, metrics, settings and clips for single tensors.
    Clauses,
    /// `ringsum.h`, and the example in C.
    C,
    /// The Python package, with its adapter for Flower.
    Python,
    /// Nodes that share a database and objects.
    Cluster,
}

pub struct Release {
    pub commit: &'static str,
    pub features: &'static [Feature],
    /// Those of its Python tests that expect a result, a refusal or a message that was since mended.
    pub exempt_tests: &'static [Exemption],
    /// How the warnings begin that today's package adds. Its tests take any other for an error.
    pub later_warnings: &'static [&'static str],
}

/// A test, as pytest names it, and why it is left out.
pub struct Exemption {
    pub test: &'static str,
    pub reason: &'static str,
}

pub static RELEASES: [&Release; 2] = [
    &Release { commit: "f1e75ff", features: &[], exempt_tests: &[], later_warnings: &[] },
    &Release {
        commit: "79f4ffb",
        features: &[
            Feature::Trustees,
            Feature::Clauses,
            Feature::C,
            Feature::Python,
            Feature::Cluster,
        ],
        exempt_tests: &[
            Exemption {
                test: "tests/test_flower.py::test_a_node_keeps_its_floors_and_can_clamp",
                reason: EMPTY_MODEL,
            },
            Exemption {
                test: "tests/test_flower.py::test_too_few_nodes_and_a_missing_mod_are_named",
                reason: EMPTY_MODEL,
            },
            Exemption {
                test: "tests/test_simulate.py::test_clipping_warns_at_the_callers_line",
                reason: FLAG,
            },
            Exemption {
                test: "tests/test_simulate.py::test_bad_input_is_named[updates8-",
                reason: "it expects a nested dict to be refused, and that is now an update",
            },
            Exemption {
                test: "tests/test_simulate.py::test_bad_input_is_named[updates13-",
                reason: FLAG,
            },
            Exemption {
                test: "tests/test_simulate.py::test_bad_input_is_named[updates24-",
                reason: FLAG,
            },
            Exemption {
                test: "tests/test_server.py::test_a_client_that_fails_leaves_at_once_and_the_round_goes_on[<lambda>-ValueError---max-weight]",
                reason: FLAG,
            },
            Exemption {
                test: "tests/test_server.py::test_mistakes_are_ordinary_exceptions",
                reason: "it expects min_corrupt=1 to be refused, which the command has always taken",
            },
        ],
        later_warnings: &["these devices pin no least noise", "the budget does not protect"],
    },
];

const FLAG: &str = "it expects a message to advise a shell flag, and messages now name the keyword";
const EMPTY_MODEL: &str =
    "it expects an empty model from a run in which no round trained, and such a run now raises";

impl Release {
    pub fn has(&self, feature: Feature) -> bool {
        self.features.contains(&feature)
    }
}
