//! `lowwater cluster`.

mod change;

mod status;

use lowwater_client::Client;
use lowwater_command::Result;
use lowwater_command::output::Style;

const EXAMPLES: &str = "\
Examples:
  lowwater cluster status
  lowwater cluster status --url 10.0.0.2:8082 --json
  lowwater cluster rebalance --rate 50MiB
  lowwater cluster remove 4

A node is added by starting it with `lowwater serve --join`.";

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
    /// Move shards until all nodes have about as much, and lead as many
    #[command(after_help = EXAMPLES)]
    Rebalance(change::Options),
    /// Move a node's shards to the others and take it out, whether it runs or not
    #[command(after_help = EXAMPLES)]
    Remove {
        /// The node's id
        node: u32,
        #[command(flatten)]
        options: change::Options,
    },
}

pub fn run(args: Args, client: &Client, style: Style) -> Result<()> {
    match args.command {
        Command::Status => status::run(client, style),
        Command::Rebalance(options) => change::rebalance(&options, client, style),
        Command::Remove { node, options } => change::remove(node, &options, client, style),
    }
}
