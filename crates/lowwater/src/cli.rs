//! The list of commands, and the options that all client commands share.

use std::ffi::OsString;
use std::path::Path;

use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::{
    backup, cluster, consume, files, group, health, import, produce, restore, retention, serve,
    topic, user,
};
use lowwater_client::{Client, DEFAULT_URL};
use lowwater_command::Result;
use lowwater_command::output::{self, Style};

const EXAMPLES: &str = "\
Examples:
  lowwater serve
  echo hello | lowwater produce greetings
  lowwater consume greetings --follow
  lowwater topic describe greetings
  lowwater retention greetings";

const COMPLETIONS_EXAMPLES: &str = "\
Examples:
  lowwater completions bash > ~/.local/share/bash-completion/completions/lowwater
  lowwater completions zsh > ~/.zfunc/_lowwater
  lowwater completions fish > ~/.config/fish/completions/lowwater.fish";

/// A partitioned commit-log broker, and its client.
#[derive(Parser)]
#[command(name = "lowwater", version, after_help = EXAMPLES, max_term_width = 100)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    client: ClientOptions,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Client options")]
struct ClientOptions {
    /// The broker's HTTP address
    #[arg(long, global = true, env = "LOWWATER_URL", default_value = DEFAULT_URL)]
    url: String,
    /// The token of a user, for a broker that has authentication on
    #[arg(long, global = true, env = "LOWWATER_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// For an https URL, trust the certificates in this PEM file [default: the system's]
    #[arg(
        long = "ca-cert",
        id = "ca-cert",
        global = true,
        env = "LOWWATER_CA_CERT",
        value_name = "FILE"
    )]
    ca_cert: Option<OsString>,
    /// Print JSON, for programs
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Run a broker
    #[command(args = hidden_client_options())]
    Serve(Box<serve::Args>),
    /// Create, list, describe, change, trim and delete topics
    Topic(topic::Args),
    /// Store each line of a file, or of standard input, as a record
    Produce(produce::Args),
    /// Print a topic's records, one a line
    Consume(consume::Args),
    /// Show and move the offsets of consumer groups
    Group(group::Args),
    /// Explain what a topic keeps, who holds it, and how to free it
    Retention(retention::Args),
    /// Create, list, describe and delete users, with their tokens and grants
    User(user::Args),
    /// Show the nodes and the shards of a cluster
    Cluster(cluster::Args),
    /// Back up a running broker to a directory or to S3; list and prune backups
    Backup(backup::Args),
    /// Make a data directory from a backup or an archive, as of any moment in it
    Restore(restore::Args),
    /// Exit 0 if the broker is ready to serve, and 1 if not
    #[command(after_help = health::EXAMPLES)]
    Health,
    /// Measure how fast a broker stores or compacts records, or restarts with a table
    Bench(lowwater_bench::Args),
    /// Make a data directory from a stopped Kafka broker's log directory
    Import(import::Args),
    /// Print a segment, an index, a journal file or a snapshot
    Dump(files::DumpArgs),
    /// Check a stopped broker's data directory, and change nothing
    Verify(files::VerifyArgs),
    /// Show what mending a data directory would give up, and with --yes mend it
    Repair(files::RepairArgs),
    /// Make one broker of a node's data directory, when its cluster is lost for good
    Detach(files::DetachArgs),
    /// Print a script that completes commands and options in a shell
    #[command(after_help = COMPLETIONS_EXAMPLES)]
    Completions { shell: clap_complete::Shell },
}

/// Clap gives global options to every command. These take their place in `serve`, out of its help.
fn hidden_client_options() -> [Arg; 4] {
    let hidden = |name| Arg::new(name).long(name).hide(true);
    [
        hidden("url"),
        hidden("token"),
        hidden("ca-cert").value_parser(clap::value_parser!(OsString)),
        hidden("json").action(ArgAction::SetTrue),
    ]
}

/// Reads the command line, or exits with help or a usage error.
pub fn parse() -> Cli {
    let matches = Cli::command().get_matches();
    if matches.subcommand_name() == Some("serve") {
        // Were `serve --token` ignored, its user would believe that the broker asks for one.
        for option in hidden_client_options() {
            let name = option.get_id().as_str();
            if matches.value_source(name) == Some(ValueSource::CommandLine) {
                let message = format!("--{name} is for client commands; see `lowwater serve -h`");
                Cli::command().error(ErrorKind::ArgumentConflict, message).exit();
            }
        }
    }
    Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit())
}

impl Cli {
    pub fn run(self) -> Result<()> {
        let ca_cert = self.client.ca_cert.as_ref().filter(|path| !path.is_empty()).map(Path::new);
        let client = || Client::new(&self.client.url, self.client.token.as_deref(), ca_cert);
        let style = if self.client.json { Style::Json } else { Style::Text };
        match self.command {
            Command::Serve(args) => serve::run(*args),
            Command::Topic(args) => topic::run(args, &client()?, style),
            Command::Produce(args) => produce::run(args, &client()?, style),
            Command::Consume(args) => consume::run(args, &client()?, style),
            Command::Group(args) => group::run(args, &client()?, style),
            Command::Retention(args) => retention::run(args, &client()?, style),
            Command::User(args) => user::run(args, &client()?, style),
            Command::Cluster(args) => cluster::run(args, &client()?, style),
            Command::Import(args) => import::run(args, style),
            Command::Backup(args) => backup::run(args, client, style),
            Command::Restore(args) => restore::run(args, style),
            Command::Dump(args) => files::dump(args, style),
            Command::Verify(args) => files::verify(args, style),
            Command::Repair(args) => files::repair(args, style),
            Command::Detach(args) => files::detach(args, style),
            Command::Completions { shell } => print_completions(shell),
            Command::Health => health::run(&client()?, style),
            Command::Bench(args) => lowwater_bench::run(args, &client()?, style),
        }
    }
}

fn print_completions(shell: clap_complete::Shell) -> Result<()> {
    // The library would panic on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "lowwater", &mut script);
    output::print(String::from_utf8_lossy(&script).trim_end())
}
