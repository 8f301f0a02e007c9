//! Watches what the nodes of this thread log and apply, and sums it all up in one number.
//!
//! - Nodes agree on every entry that they apply, and on what came of it.
//! - No node takes back a vote, whatever happens to it.
//! - Nothing panics, even where the broker would carry on.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Once;

use lowwater_cluster::NodeId;
use tracing::field::Field;
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::Broken;

/// A vote's term, whether it was won, and whom it backs.
type Vote = (u64, bool, String);

#[derive(Default)]
struct Trace {
    is_shown: bool,
    now_ms: u64,
    /// Whose turn it is. With `None`, a dead process is being cleared away.
    node: Option<NodeId>,
    digest: DefaultHasher,
    /// By shard and index: who first applied it, and what came of it.
    applied: BTreeMap<(String, String), (NodeId, String)>,
    applies: BTreeMap<NodeId, u64>,
    /// By member and shard.
    votes: BTreeMap<(String, String), Vote>,
    /// How often each message was logged.
    logged: BTreeMap<String, u64>,
    broken: Option<String>,
}

thread_local!(static TRACE: RefCell<Trace> = RefCell::default());

type Fields = BTreeMap<&'static str, String>;

impl Trace {
    fn show(&self, what: impl Display) {
        if self.is_shown {
            println!("{:>8.3} {what}", self.now_ms as f64 / 1e3);
        }
    }

    fn applied(&mut self, node: NodeId, mut fields: Fields) {
        let mut take = |name| fields.remove(name).unwrap_or_default();
        let place = (take("shard"), take("id.index"));
        let entry = format!("of term {}, giving {}", take("id.term"), take("outcomes"));
        (self.now_ms, node, &entry).hash(&mut self.digest);
        *self.applies.entry(node).or_default() += 1;
        let (first, theirs) = self.applied.entry(place.clone()).or_insert((node, entry.clone()));
        if *theirs != entry {
            let (shard, index) = place;
            self.broken.get_or_insert(format!(
                "replicas differ at entry {index} of shard {shard}: node {first} applied one \
                 {theirs}, and node {node} one {entry}"
            ));
        }
    }

    fn voted(&mut self, mut fields: Fields) {
        let mut take = |name| fields.remove(name).unwrap_or_default();
        let (member, shard) = (take("member"), take("shard"));
        let vote = (take("term").parse().unwrap_or(0), take("is_won") == "true", take("backs"));
        let Some(before) = self.votes.insert((member.clone(), shard.clone()), vote.clone()) else {
            return;
        };
        // Within a term it may come to back another only on learning that this one has won.
        if (vote.0, &vote.2) != (before.0, &before.2) && (vote.0, vote.1) <= (before.0, before.1) {
            self.broken.get_or_insert(format!(
                "member {member} took back its vote {before:?} in shard {shard}, for {vote:?}"
            ));
        }
    }
}

struct Watch;

impl<S: Subscriber> Layer<S> for Watch {
    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, S>) -> bool {
        metadata.target().starts_with("lowwater") && *metadata.level() != Level::DEBUG
    }

    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut fields = Fields::new();
        event.record(&mut |field: &Field, value: &dyn Debug| {
            fields.insert(field.name(), format!("{value:?}"));
        });
        let message = fields.remove("message").unwrap_or_default();
        TRACE.with_borrow_mut(|trace| match (trace.node, &*message) {
            (None, _) => {}
            (Some(node), "applied") => trace.applied(node, fields),
            (Some(_), "voted") => trace.voted(fields),
            (Some(node), _) => {
                trace.show(format_args!("  node {node}: {message} {fields:?}"));
                *trace.logged.entry(message).or_default() += 1;
            }
        });
    }
}

/// Begins this thread's trace anew. If it `is_shown`, faults and logs are printed.
pub(super) fn begin(is_shown: bool) {
    static WATCHING: Once = Once::new();
    WATCHING.call_once(|| {
        tracing::subscriber::set_global_default(tracing_subscriber::registry().with(Watch))
            .expect("nothing else in the process takes the log");
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            report(panic);
            TRACE.with(|trace| {
                if let Ok(mut trace) = trace.try_borrow_mut() {
                    trace.broken.get_or_insert(panic.to_string());
                }
            });
        }));
    });
    TRACE.set(Trace { is_shown, ..Trace::default() });
}

/// For a test that goes on after more has been lost than any promise allows.
#[cfg(test)]
pub(super) fn forget_promises() {
    TRACE.with_borrow_mut(|trace| (trace.applied, trace.votes) = Default::default());
}

pub(super) fn advance_to(now_ms: u64) {
    TRACE.with_borrow_mut(|trace| trace.now_ms = now_ms);
}

/// Counts what follows as this node's doing.
pub(super) fn turn_to(node: Option<NodeId>) {
    TRACE.with_borrow_mut(|trace| trace.node = node);
}

pub(super) fn mix(event: impl Hash) {
    TRACE.with_borrow_mut(|trace| event.hash(&mut trace.digest));
}

/// Notes something that is done to the cluster.
pub(super) fn note(what: String) {
    TRACE.with_borrow(|trace| trace.show(&what));
    mix(what);
}

pub(super) fn check() -> Result<(), Broken> {
    TRACE.with_borrow(|trace| trace.broken.clone()).map_or(Ok(()), |it| Err(Broken(it)))
}

/// Differs between two runs unless all messages, applies and faults were alike, and as timely.
pub(super) fn digest() -> u64 {
    TRACE.with_borrow(|trace| trace.digest.finish())
}

pub(super) fn applies(node: NodeId) -> u64 {
    TRACE.with_borrow(|trace| trace.applies.get(&node).copied().unwrap_or(0))
}

/// How many entries have been applied anywhere.
pub(super) fn entries() -> u64 {
    TRACE.with_borrow(|trace| trace.applied.len() as u64)
}

/// How often a message with these words has been logged.
pub(super) fn times_logged(words: &str) -> u64 {
    let has_words = |(message, count): (&String, &u64)| message.contains(words).then_some(*count);
    TRACE.with_borrow(|trace| trace.logged.iter().filter_map(has_words).sum())
}
