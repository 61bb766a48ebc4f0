//! `plan`, `completions` and `--help`.

use std::fs;

use crate::scratch::Scratch;

#[test]
fn thirty_two_clients_of_16_bits_take_one_30_bit_limb() {
    let plan = Scratch::new().json("plan --clients 32 --values 1000000 --bits 16");
    for (field, value) in [("n", 2048), ("q_bits", 30), ("neighbours", 31), ("threshold", 22)] {
        assert_eq!(plan[field], value, "{field}");
    }
    // Half a step of 8 / 2^15.
    assert!((plan["error_bound"].as_f64().unwrap() - 2f64.powi(-13)).abs() < 1e-12);
    assert_eq!(plan["device_workspace_bytes"], 2 * 2048 * 4);
}

#[test]
fn options_reach_the_planner() {
    let scratch = Scratch::new();
    let plan = scratch.json("plan --clients 10000 --like client-0.npy --corrupt 0.05 --lost 0.1");
    assert_eq!([&plan["values"], &plan["neighbours"], &plan["threshold"]], [2410, 42, 22]);
    let plan = scratch.json("plan --clients 32 --values 9 --preset paper-4 --policy strict");
    assert_eq!([&plan["scheme"], &plan["policy"]], ["ckks", "strict"]);
    assert_eq!([&plan["n"], &plan["q_bits"]], [4096, 92]);
    let bound = |options| {
        let plan = scratch.json(&format!("plan --clients 8 --values 9 {options}"));
        plan["error_bound"].as_f64().unwrap()
    };
    assert_eq!(bound("--sum --max-weight 4"), 32.0 * bound(""));
}

#[test]
fn the_colluders_are_counted_and_a_weak_graph_is_warned_of() {
    let scratch = Scratch::new();
    let eight = (0..8).map(|client| format!("client-{client}.npy ")).collect::<String>();
    for (line, colluders, is_weak) in [
        ("plan --values 9 --clients 100", 42, false),
        ("plan --values 9 --clients 100 --policy strict", 99, false),
        ("plan --values 9 --clients 10000 --corrupt 0.05 --lost 0.1", 22, false),
        ("plan --values 9 --clients 100 --corrupt 0 --lost 0", 2, true),
        (&format!("simulate {eight} --out out.npy --corrupt 0 --lost 0"), 2, true),
    ] {
        let (report, warnings) = scratch.run(line);
        assert!(report.contains(&format!("the server and {colluders} clients")), "{report}");
        assert_eq!(warnings.contains("this round is weak"), is_weak, "{line}");
    }
}

#[test]
fn what_cannot_be_planned_says_what_to_change() {
    let scratch = Scratch::new();
    for (options, expected) in [
        ("--clients 32 --trustees 2", "needs --policy trustee"),
        ("--clients 32 --policy trustee --trustees 5", "1 to 4 trustees"),
        ("--clients 2", "at least 3 clients"),
        ("--clients 32 --bits 96", "lower --bits"),
        ("--clients 32 --preset paper-1 --bits 17", "holds 16 bits"),
        ("--clients 32 --preset paper-1 --scheme ckks", "the other scheme"),
        ("--clients 32 --svg chart.svg", "--compare"),
        ("--clients 32 --compare --svg client-0.npy", "end its name in .svg"),
    ] {
        scratch.refuse(&format!("plan --values 9 {options}"), expected);
    }
}

#[test]
fn the_comparison_sets_the_papers_bound_beside_ours() {
    let scratch = Scratch::new();
    let line = "plan --clients 32 --values 1000000 --bits 16 --compare --svg chart.svg";
    let comparison = &scratch.json(line)["comparison"];
    let rows = comparison["rows"].as_array().unwrap().iter();
    let bits: Vec<f64> = rows.map(|row| row["q_bits"].as_f64().unwrap().round()).collect();
    assert_eq!(bits, [30.0, 30.0, 42.0, 31.0, 119.0, 119.0]);
    assert_eq!(comparison["smallest"]["protocol"], "ringsum");

    let chart = fs::read_to_string(scratch.path("chart.svg")).unwrap();
    assert!(chart.starts_with("<svg xmlns=") && chart.ends_with("</svg>\n"));
    assert_eq!(chart.matches("<polygon").count(), 3);
    assert!(chart.contains("this round: 21 bits") && !chart.contains("NaN"));
}

#[test]
fn every_shell_completes_the_options_of_a_round() {
    let scratch = Scratch::new();
    for shell in ["bash", "zsh", "fish", "powershell", "elvish"] {
        assert!(scratch.run(&format!("completions {shell}")).0.contains("preset"), "{shell}");
    }
}

#[test]
fn every_command_has_an_example_in_its_help() {
    let scratch = Scratch::new();
    let help = scratch.run("--help").0;
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let commands = listed.map_while(|line| line.strip_prefix("  ")?.split(' ').next());
    for command in commands.filter(|&command| !["", "help"].contains(&command)) {
        let help = scratch.run(&format!("{command} --help")).0;
        assert!(
            help.contains(&format!("ringsum {command} ")) && help.contains("Example"),
            "{help}"
        );
    }
}
