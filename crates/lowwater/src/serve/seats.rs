//! How many connections to take: never so many that the store cannot open its files.

use lowwater_broker::Broker;
use lowwater_net::Seats;

const FEWEST_SEATS: usize = 16;

pub fn fit(broker: &Broker, may_forward: bool) -> Seats {
    let room = broker.spare_files();
    // A request that is forwarded takes a second connection.
    let room = if may_forward { room / 2 } else { room };
    let limit = broker.settings().max_connections().unwrap_or(room.max(FEWEST_SEATS));
    if limit > room {
        tracing::warn!(
            "the limit on open files leaves room for {room} connections, not {limit}, so the \
             broker may run out; raise `ulimit -n`"
        );
    }
    Seats::new(limit)
}
