//! `lowwater cluster`.

mod model;
mod status;

use crate::client::Client;
use crate::error::Result;
use crate::output::Style;

const EXAMPLES: &str = "\
Examples:
  lowwater cluster status
  lowwater cluster status --url 10.0.0.2:8082 --json";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show the nodes and the shards as one node sees them; exit 0 if every shard has a leader
    #[command(after_help = EXAMPLES)]
    Status,
}

pub fn run(args: Args, client: &Client, style: Style) -> Result<()> {
    match args.command {
        Command::Status => status::run(client, style),
    }
}
