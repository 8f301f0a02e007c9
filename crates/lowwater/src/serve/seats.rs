//! How many connections to take: never so many that the store cannot open its files.

use lowwater_broker::{MAX_OPEN_FILES, Settings};
use lowwater_http::Seats;
use rustix::process::{Resource, getrlimit};

/// For the journal, snapshots, listeners, refusals, and segments that are being read or synced.
const OTHER_FILES: usize = 128;
const FEWEST_SEATS: usize = 16;

pub fn fit(settings: &Settings, is_node: bool) -> Seats {
    let files = getrlimit(Resource::Nofile).current.and_then(|it| usize::try_from(it).ok());
    let room = files.unwrap_or(usize::MAX).saturating_sub(MAX_OPEN_FILES.get() + OTHER_FILES);
    // A request that is forwarded takes a second connection.
    let room = if is_node { room / 2 } else { room };
    let limit = settings.max_connections().unwrap_or(room.max(FEWEST_SEATS));
    if limit > room {
        tracing::warn!(
            "the limit on open files leaves room for {room} connections, not {limit}, so the \
             broker may run out; raise `ulimit -n`"
        );
    }
    Seats::new(limit)
}
