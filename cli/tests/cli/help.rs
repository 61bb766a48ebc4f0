//! `-h` and `--help`, for every command.

use clap::{Command, CommandFactory};
use ringsum::commands::Cli;

use crate::scratch::Scratch;

/// The most options in a short help, `-h` itself aside.
const FEW: usize = 11;

/// Every command, as it is typed, with its definition.
fn commands(path: &str, command: &Command) -> Vec<(String, Command)> {
    let mut all = Vec::new();
    for command in command.get_subcommands().filter(|command| command.get_name() != "help") {
        let path = format!("{path} {}", command.get_name());
        all.extend(commands(&path, command));
        all.push((path, command.clone()));
    }
    all
}

/// The flags that a help text has an entry for.
fn listed(help: &str) -> Vec<&str> {
    let entries =
        help.lines().filter(|line| line.starts_with("  -") || line.starts_with("      --"));
    entries
        .filter_map(|line| line.split_whitespace().find_map(|word| word.strip_prefix("--")))
        .collect()
}

#[test]
fn the_short_help_has_a_few_options_and_the_long_help_has_all() {
    let scratch = Scratch::new();
    let mut root = Cli::command();
    root.build();
    for (path, command) in commands("", &root) {
        let short = scratch.run(&format!("{path} -h")).0;
        let long = scratch.run(&format!("{path} --help")).0;
        let in_short = listed(short.split("Example").next().unwrap());
        let in_long = listed(long.split("Example").next().unwrap());
        assert!(in_short.len() <= FEW + 1, "{short}");
        if in_short.len() < in_long.len() {
            assert!(short.contains("see more with '--help'"), "{short}");
        }
        for arg in command.get_arguments() {
            assert!(arg.get_help().is_some(), "{path}: {arg} is not explained");
            let Some(flag) = arg.get_long() else { continue };
            assert!(in_long.contains(&flag), "{path} --help lacks --{flag}");
            assert!(in_short.contains(&flag) || !arg.is_required_set(), "{path} -h lacks --{flag}");
        }
        let unsorted = command.get_arguments().filter(|arg| arg.get_help_heading().is_none());
        assert!(unsorted.count() <= FEW, "{path} --help needs headings");
    }
}

#[test]
fn the_options_of_a_round_have_the_same_headings_in_every_command() {
    let scratch = Scratch::new();
    for command in ["simulate", "plan", "round open"] {
        let long = scratch.run(&format!("{command} --help")).0;
        for heading in ["The result", "Range and precision", "Protocol", "Differential privacy"] {
            assert!(long.contains(&format!("\n{heading}:\n")), "{long}");
        }
        let short = scratch.run(&format!("{command} -h")).0;
        assert!(
            listed(&short).contains(&"policy") && !listed(&short).contains(&"scheme"),
            "{short}"
        );
    }
}
