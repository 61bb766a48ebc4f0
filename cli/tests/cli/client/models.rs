//! An update that was trained on one model, in a round that has another.

use std::fs;

use super::{await_status, succeed, trainer};
use crate::server::served::Served;
use crate::trustee::Fleet;

const STALE: &str = "has another model than the one in";

fn write_tables(served: &Served) {
    for (name, table) in [
        ("old.csv", "a,b\n0.1,2.5\n"),
        ("new.csv", "a,b\n-0.1,-2.5\n"),
        ("new-reordered.csv", "b,a\n-2.5,-0.1\n"),
        ("update.csv", "a,b\n0.5,0.5\n"),
    ] {
        fs::write(served.path(name), table).unwrap();
    }
}

#[test]
fn a_client_that_names_its_model_declines_every_other() {
    let fleet = Fleet::new(4, "");
    write_tables(&fleet);
    fleet.run("round open --policy trustee --model new.csv");
    let mut stale = fleet.clients([0], "update.csv --trained-on old.csv").remove(0);
    stale.fail("was trained on \"old.csv\", and the round has another model");
    await_status(&fleet, "trained on another model");
    fleet.clients([0], "update.csv --trained-on missing.csv")[0].fail("missing.csv");

    // The model that a client saves is the round's, in any format.
    succeed(fleet.clients([1], "update.csv --model saved.npy"));
    succeed(fleet.clients([2], "update.csv --trained-on saved.npy"));
    succeed(fleet.clients([3], "update.csv --trained-on new-reordered.csv"));
    assert_eq!(
        fleet.json("round close --wait")["roster"],
        serde_json::json!(["c-1", "c-2", "c-3"])
    );

    fleet.run("round open --policy trustee --like new.csv");
    fleet.clients([0], "update.csv --trained-on new.csv")[0].fail("the round has no model");
}

#[test]
fn where_a_round_sends_a_rounded_copy_only_that_copy_is_its_model() {
    let fleet = Fleet::new(3, "");
    write_tables(&fleet);
    fleet.run("round open --policy trustee --model new.csv --deltas --send-as f16");
    fleet.clients([0], "update.csv --trained-on new.csv")[0].fail("the round has another model");
    succeed(fleet.clients([1], "update.csv --model copy.csv"));
    succeed(fleet.clients([2], "update.csv --trained-on copy.csv"));
}

#[test]
fn a_client_whose_saved_model_is_not_the_rounds_warns_of_its_update() {
    let served = Served::new(3);
    write_tables(&served);
    fs::copy(served.path("old.csv"), served.path("saved-0.csv")).unwrap();
    fs::copy(served.path("new.csv"), served.path("saved-1.csv")).unwrap();
    let mut clients = served.clients(0..3, "update.csv --model saved-#.csv");
    served.run("round open --model new.csv --wait");
    for (index, client) in clients.iter_mut().enumerate() {
        client.succeed();
        assert_eq!(client.log().contains(STALE), index == 0, "{}", client.log());
    }
}

#[test]
fn rule_14_a_trainer_that_is_not_given_a_trustee_rounds_model_is_warned_of() {
    let fleet = Fleet::new(3, "");
    write_tables(&fleet);
    fleet.run("round open --policy trustee --model new.csv");
    let flags = ["", "--model saved.csv", "--trained-on new.csv"];
    for (index, flags) in flags.into_iter().enumerate() {
        let line = format!("trained-#.csv {flags}");
        let mut client = trainer(&fleet, index, &line, "cp update.csv trained-#.csv");
        client.succeed();
        assert_eq!(client.log().contains("an earlier result"), index == 0, "{}", client.log());
    }
}
