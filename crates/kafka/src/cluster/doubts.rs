//! What a node that may be behind must not say until it has caught up.

use futures_util::future::try_join_all;
use kafka_protocol::ResponseError;
use lowwater_broker::{Error, Scope};

use crate::Context;

/// Those that run side by side share a round of messages.
const CATCH_UPS_AT_ONCE: usize = 128;

/// Catches up on each scope, and gives up at the first failure.
pub(crate) async fn catch_up(cx: &Context, scopes: Vec<Scope<'_>>) -> Result<(), Error> {
    for scopes in scopes.chunks(CATCH_UPS_AT_ONCE) {
        try_join_all(scopes.iter().map(|scope| cx.broker.catch_up(*scope))).await?;
    }
    Ok(())
}

/// Whether a node could give this code only because it is behind.
pub(crate) fn is_doubtful(code: i16) -> bool {
    use ResponseError as Kafka;
    [Kafka::UnknownTopicOrPartition, Kafka::UnknownTopicId, Kafka::OffsetOutOfRange]
        .iter()
        .any(|error| error.code() == code)
}
