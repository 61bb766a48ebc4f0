//! `-h` shows the few options that most people need, and `--help` shows all.

use clap::Command;

/// What each command's `-h` shows. A new option is in `--help` alone until it is listed here.
const COMMON: &[(&str, &[&str])] = &[
    ("simulate", &["out", "weights", "model", "deltas", "clip", "policy", "json"]),
    ("plan", &["clients", "values", "like", "max-weight", "error", "policy", "json"]),
    ("serve", &["state", "listen", "api", "trustee"]),
    ("key", &["state"]),
    ("enroll", &["count", "dir", "members", "list", "state"]),
    ("provision", &["count", "server-key", "trustee", "min-noise", "dir"]),
    ("revoke", &["state"]),
    ("round", &["state", "json"]),
    (
        "round open",
        &["model", "like", "values", "out", "rounds", "max-weight", "deltas", "clip", "policy"],
    ),
    ("client", &["credential", "server", "out", "weight", "rounds", "model", "train"]),
    ("trustee serve", &["server-key", "members", "listen", "min-roster", "max-epsilon"]),
];

/// Leaves the other options out of `-h`. A command that is not in the table has few, and shows them all.
pub fn shorten(command: Command) -> Command {
    command.mut_subcommands(|command| shorten_under("", command))
}

fn shorten_under(parents: &str, mut command: Command) -> Command {
    let path = format!("{parents}{}", command.get_name());
    if let Some((_, common)) = COMMON.iter().find(|(listed, _)| *listed == path) {
        command = command.mut_args(|arg| {
            let is_rare = arg.get_long().is_some_and(|flag| !common.contains(&flag));
            arg.hide_short_help(is_rare)
        });
    }
    command.mut_subcommands(|command| shorten_under(&format!("{path} "), command))
}

#[cfg(test)]
mod tests {
    use clap::{CommandFactory, ValueEnum};

    use super::*;
    use crate::{commands::Cli, options::Name};

    fn flags(path: &str) -> Vec<String> {
        let root = Cli::command();
        let command =
            path.split(' ').fold(&root, |parent, name| parent.find_subcommand(name).unwrap());
        command.get_arguments().filter_map(|arg| Some(format!("--{}", arg.get_long()?))).collect()
    }

    #[test]
    fn the_table_lists_only_flags_that_exist() {
        for (path, common) in COMMON {
            for flag in *common {
                assert!(flags(path).contains(&format!("--{flag}")), "{path} --{flag}");
            }
        }
    }

    #[test]
    fn an_error_can_name_only_flags_that_exist() {
        let all = [flags("round open"), flags("client")].concat();
        for name in Name::value_variants() {
            assert!(all.contains(&name.to_string()), "{name}");
        }
    }
}
