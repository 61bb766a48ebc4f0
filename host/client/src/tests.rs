//! A host's files against an aggregator that cheats, without a network.

use std::{fs, sync::mpsc, thread, time::Duration};

use ringsum_aggregator::{MemoryStaging, Options, Plan, Round, Spec};
use ringsum_client::{
    Announcement, Application, Attachment, Clause, Finish, Policy, Reason,
    internals::announcement::Terms,
};
use ringsum_tensors::{
    files::{Output, Tensors},
    update::Description,
};
use tempfile::TempDir;

use crate::{
    Files, Guards, Recipe,
    history::History,
    source::{Rules, Source},
};

/// Sends the model's own values.
const ECHO: &str = "cp model.npy new.npy";

/// A trustee round with the number 7, whose model is one value.
struct Offer {
    announcement: Announcement,
    model: Tensors,
}

impl Offer {
    fn new(seed: u8, model: f32, noise: bool) -> Self {
        let model = Tensors::from_f32(&[model]).unwrap();
        let mut spec =
            Spec::new(7, Plan::new(&Options::new(3, 1)).unwrap(), model.layout().digest());
        spec.model = model.data().into();
        let round =
            Round::open(spec, [seed; 32], Duration::ZERO, &MemoryStaging::default()).unwrap();
        let finish = if noise { Finish::Share } else { Finish::Key };
        let terms =
            Terms { policy: Policy::Trustee, finish, clauses: 3, ..*round.announcement().terms() };
        Self { announcement: Announcement::parse(&terms.emit()).unwrap(), model }
    }
}

struct Host(TempDir);

impl Host {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// Runs the client up to its upload. Gives the value that it would send or its reason for
    /// leaving, and its warnings.
    fn run(&self, offer: &Offer, train: &str, no_repeats: bool) -> (Result<f64, Reason>, String) {
        let (path, round) = (|name| self.0.path().join(name), &offer.announcement);
        let recipe = Recipe {
            file: path("new.npy"),
            weight: 1,
            model: Output::new(path("model.npy"), &[""; 0]).ok(),
            result: None,
            train: Some(format!("cd {:?} && {train}", self.0.path())),
            precompute: false,
        };
        let guards = Guards { no_repeats, trained_on: None };
        let (warn, warnings) = mpsc::channel();
        let warn = Box::new(move |text: &str| warn.send(text.to_owned()).unwrap());
        let (files, history) =
            (Box::new(Files::new(recipe)), History::new(path("sent"), b"secret"));
        let mut source = Source::new(
            files,
            Rules { guards, ..Rules::default() },
            &path("c.state"),
            history,
            warn,
        )
        .unwrap();

        source.begin(round);
        assert!(
            !round.terms().is_noisy()
                || (source.clause(Clause::Deltas) && source.clause(Clause::Noise))
        );
        let description = Description::new(offer.model.layout().clone());
        source.receive(Attachment::Layout, 0, &description.to_bytes());
        assert!(source.accept(round));
        source.receive(Attachment::Model, 0, offer.model.data());
        while !source.prepare(round) {
            if let Some(failure) = source.failure() {
                return (Err(failure.reason.unwrap()), failure.cause.to_string());
            }
            thread::sleep(Duration::from_millis(2));
        }
        let mut plain = [0];
        source.values(0, &mut plain);
        assert!(source.failure().is_none() && source.weight() == 1);
        (Ok(f64::from(plain[0]) * round.encoding().step()), warnings.try_iter().collect())
    }
}

#[test]
fn rule_14_an_update_from_another_model_is_never_sent_though_the_number_is_the_same() {
    let (host, fake, real) = (Host::new(), Offer::new(1, 5.0, false), Offer::new(2, 1.0, false));
    assert_eq!(host.run(&fake, ECHO, false).0, Ok(5.0));
    assert_eq!(host.run(&real, "true", false).0, Err(Reason::Failed));
    assert_eq!(host.run(&real, ECHO, false).0, Ok(1.0));
    assert_eq!(host.run(&real, "exit 1", false).0, Ok(1.0), "a restart does not train again");

    // The fake round's training writes the file, and is cut off before it is on record.
    assert_eq!(host.run(&fake, &format!("{ECHO}; exit 1"), false).0, Err(Reason::Failed));
    assert_eq!(host.run(&real, ECHO, false).0, Ok(1.0));

    assert_eq!(host.run(&fake, ECHO, false).0, Ok(5.0));
    fs::write(host.0.path().join("c.trained"), "7").unwrap();
    assert_eq!(host.run(&real, ECHO, false).0, Ok(1.0));
}

#[test]
fn a_repeated_number_does_not_hide_a_repeated_update() {
    let host = Host::new();
    assert_eq!(host.run(&Offer::new(1, 5.0, false), ECHO, true).0, Ok(5.0));
    assert_eq!(host.run(&Offer::new(2, 5.0, false), ECHO, true).0, Err(Reason::Repeat));
}

#[test]
fn rule_15_a_trustee_round_clamps_unasked() {
    let heavy = format!("{ECHO}; echo '{{\"weight\": 9}}' > \"$RINGSUM_REPORT\"");
    let (sent, warnings) = Host::new().run(&Offer::new(1, 5.0, false), &heavy, false);
    assert!(sent == Ok(5.0) && warnings.contains("clamped to 1"), "{warnings}");
}

#[test]
fn rule_19_a_round_that_is_shown_again_is_trained_again_however_the_first_training_went() {
    let (host, offer) = (Host::new(), Offer::new(1, 5.0, true));
    for train in [ECHO, ECHO, "false", "false"] {
        assert!(host.run(&offer, &format!("echo >> trainings; {train}"), false).0.is_ok());
    }
    assert_eq!(fs::read_to_string(host.0.path().join("trainings")).unwrap(), "\n".repeat(4));
}

#[test]
fn rule_19_whatever_goes_wrong_after_the_model_gives_zeros_and_no_failure() {
    let host = Host::new();
    for (name, values) in
        [("good.npy", &[3.0][..]), ("nan.npy", &[f32::NAN]), ("long.npy", &[1.0; 2])]
    {
        let output = Output::new(host.0.path().join(name), &[""; 0]).unwrap();
        output.write(&Tensors::from_f32(values).unwrap()).unwrap();
    }
    assert_eq!(
        host.run(&Offer::new(0, 1.0, true), "cp good.npy new.npy", true),
        (Ok(2.0), String::new())
    );
    for (seed, (train, cause)) in (1..).zip([
        ("cp good.npy new.npy", "was sent in round 7"),
        ("exit 3", "the --train command failed"),
        ("true", "did not write"),
        ("cp nan.npy new.npy", "NaN"),
        ("cp long.npy new.npy", "has the shape (2,)"),
        ("cp good.npy new.npy; echo no > \"$RINGSUM_REPORT\"", "is not a report"),
        ("cp good.npy new.npy; echo '{\"weight\": 0}' > \"$RINGSUM_REPORT\"", "its weight is 0"),
        ("cp good.npy new.npy; rm sent; mkdir sent", "cannot write"),
    ]) {
        let (sent, warnings) = host.run(&Offer::new(seed, 1.0, true), train, seed == 1);
        assert!(
            sent == Ok(0.0) && warnings.contains("gets zeros") && warnings.contains(cause),
            "{warnings}"
        );
    }
}
