//! `lowwater user`.

use clap::builder::NonEmptyStringValueParser as Name;
use lowwater_access::Right;
use lowwater_api::{Grant, Identity, NewToken, User, UserList};
use serde_json::json;
use ureq::http::Method;

use lowwater_client::{Client, encode};
use lowwater_command::Result;
use lowwater_command::output::{self, Style, print_table};

const EXAMPLES: &str = "\
Examples:
  lowwater user create shop --grant 'read,write:topics=orders*' --grant 'read:groups=shop-*'
  lowwater user create audit --grant 'read:topics=orders,refunds:groups=audit'
  lowwater user create ops --grant 'all:topics=*:groups=*'
  lowwater user list
  lowwater user delete shop";

const GRANT_FORM: &str = "write RIGHTS:KIND=PATTERNS, such as 'read,write:topics=orders*'";
const KINDS: [&str; 3] = ["topics", "groups", "transactions"];

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Make a user, and print its token, which cannot be shown again
    #[command(after_help = EXAMPLES)]
    Create {
        #[arg(value_parser = Name::new())]
        name: String,
        /// What it may do: read, write, admin, watch or all, on topics, groups or transactions whose
        /// names match, as in 'read,write:topics=orders*'. Repeat it for more
        #[arg(short, long, value_name = "RIGHTS:KIND=PATTERNS", required = true, value_parser = parse_grant)]
        grant: Vec<Grant>,
    },
    /// List the users and their grants
    List,
    /// Show a user's grants, or with no name those of the token in use
    Describe {
        #[arg(value_parser = Name::new())]
        name: Option<String>,
    },
    /// Revoke a user's token, and end its connections and streams
    Delete {
        #[arg(value_parser = Name::new())]
        name: String,
    },
}

fn parse_grant(text: &str) -> Result<Grant, String> {
    let (rights, rest) = text.split_once(':').ok_or(GRANT_FORM)?;
    let mut allow = Vec::new();
    for name in rights.split(',').map(str::trim) {
        let before = allow.len();
        allow.extend(if name == "all" {
            Right::ALL.to_vec()
        } else {
            Vec::from_iter(Right::named(name))
        });
        if allow.len() == before {
            return Err(format!("{name:?} is not a right; use read, write, admin, watch or all"));
        }
    }
    allow.sort();
    allow.dedup();
    let (mut lists, mut current) = ([const { None::<String> }; 3], None);
    for part in rest.split(':') {
        let named = part.split_once('=').and_then(|(kind, patterns)| {
            Some((KINDS.iter().position(|it| *it == kind)?, patterns))
        });
        match (named, current) {
            (Some((kind, patterns)), _) if lists[kind].is_none() => {
                (lists[kind], current) = (Some(patterns.to_owned()), Some(kind));
            }
            // The name of a group or a transactional id may hold a colon.
            (None, Some(kind)) if kind > 0 && !part.contains('=') => {
                lists[kind].get_or_insert_default().extend([":", part]);
            }
            _ => {
                return Err(format!(
                    "{GRANT_FORM}, with each of {} at most once",
                    KINDS.join(", ")
                ));
            }
        }
    }
    let [topics, groups, transactions] = lists;
    Ok(Grant { allow, topics, groups, transactions })
}

/// As `--grant` takes it.
fn spell(grant: &Grant) -> String {
    let rights = Vec::from_iter(grant.allow.iter().map(|right| right.name())).join(",");
    let lists = KINDS.iter().zip([&grant.topics, &grant.groups, &grant.transactions]);
    rights
        + &String::from_iter(
            lists.filter_map(|(kind, list)| Some(format!(":{kind}={}", list.as_ref()?))),
        )
}

pub fn run(args: Args, client: &Client, style: Style) -> Result<()> {
    let path = |name: &str| format!("/v1/users/{}", encode(name));
    match args.command {
        Command::Create { name, grant } => create(client, &name, &grant, style),
        Command::List => list(client, style),
        Command::Describe { name } => {
            let reply = client.get(&name.map_or("/v1/whoami".into(), |name| path(&name)))?;
            if style == Style::Json { reply.print() } else { print_users(vec![reply.parse()?]) }
        }
        Command::Delete { name } => {
            client.delete(&path(&name))?;
            style.report(&format!("Deleted user {name:?}."), &json!({ "deleted": name }))
        }
    }
}

/// Only the token goes to standard output, so that a script can take it.
fn create(client: &Client, name: &str, grants: &[Grant], style: Style) -> Result<()> {
    let body = User { name: name.into(), grants: grants.to_vec() };
    let reply = client.send_json(Method::POST, "/v1/users", &body)?;
    if style == Style::Json {
        return reply.print();
    }
    let NewToken { token, .. } = reply.parse()?;
    output::note(&format!("Created user {name:?}. Keep its token: it cannot be shown again."));
    output::print(&token)
}

fn list(client: &Client, style: Style) -> Result<()> {
    let reply = client.get("/v1/users")?;
    if style == Style::Json {
        return reply.print();
    }
    let UserList { users } = reply.parse()?;
    if users.is_empty() {
        output::note("No user has been made. See `lowwater user create -h`.");
        return Ok(());
    }
    print_users(
        users
            .into_iter()
            .map(|User { name, grants }| Identity { name: Some(name), grants })
            .collect(),
    )
}

fn print_users(users: Vec<Identity>) -> Result<()> {
    let rows = users.into_iter().flat_map(|Identity { name, grants }| {
        let name = name.unwrap_or_else(|| "(anyone)".into());
        let mut grants = Vec::from_iter(grants.iter().map(spell));
        grants.resize(grants.len().max(1), "-".into());
        grants.into_iter().map(move |grant| [name.clone(), grant])
    });
    print_table(["USER", "GRANT"], rows)
}
